"""One file per family of filters, each a pure init and step."""

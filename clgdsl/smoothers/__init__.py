"""One file per family of smoothers, each a pure backward step."""

"""Single numerical steps that know no model."""

"""The exceptions and the warning that clgdsl raises. Their text is plain."""


class ClgError(Exception):
    """The root of every error that clgdsl raises."""


class ModelError(ClgError):
    """A fault in the model's text."""


class DataError(ClgError):
    """A fault in the data, or in another file that was given."""


class OptionError(ClgError):
    """A fault in the options or arguments."""


class InferenceError(ClgError):
    """The model, data and options were sound, but the computation failed."""


class ClgWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""

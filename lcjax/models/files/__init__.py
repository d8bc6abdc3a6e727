"""Models from CellML and Myokit files."""

from lcjax.models.files.load import load_model

__all__ = ["load_model"]

"""Built-in models."""

from lcjax.models.noble import Noble1962, NobleConcentration

__all__ = ["Noble1962", "NobleConcentration"]

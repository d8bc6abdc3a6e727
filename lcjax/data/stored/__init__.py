"""The files that lcjax writes and reads back."""

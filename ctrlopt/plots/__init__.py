"""Every figure. Nothing else in the package imports matplotlib, and nothing here shows a window."""

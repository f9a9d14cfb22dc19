"""The datasheet of a characterised chip."""

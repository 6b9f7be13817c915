"""Former homes of two classes, until their importers have moved."""

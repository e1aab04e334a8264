"""The families. No layer above this one knows them."""

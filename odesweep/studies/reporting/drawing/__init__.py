"""What all figures share: their style, text, axes and rendering."""

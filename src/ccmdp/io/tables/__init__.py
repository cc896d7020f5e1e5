"""The readers of cells and sheets: from a file or a frame to named columns of labels and numbers."""

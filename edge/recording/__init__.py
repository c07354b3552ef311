"""Live samples as CSV: daily files for training, or one stream."""

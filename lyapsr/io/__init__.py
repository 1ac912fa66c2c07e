"""Files: measurements in, and saved models in and out."""

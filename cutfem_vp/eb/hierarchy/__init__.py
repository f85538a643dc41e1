"""A locally refined grid: its levels and tiles, their partition, and halos between ranks."""

"""Models of series, images and maps: segments, trends and other losses."""

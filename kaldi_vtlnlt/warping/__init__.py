"""Feature configurations, warp functions and warp matrices. This package uses only numpy, and reads no files."""

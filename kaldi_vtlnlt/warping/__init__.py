"""Feature configurations, warp functions and the matrices they give. Pure numpy, no files."""

"""Reading and resampling audio: headers, codecs, samples, and what happens to a faulty recording."""

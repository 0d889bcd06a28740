"""Reading and resampling audio: file headers, decoders, sample processing, and the policy for bad recordings."""

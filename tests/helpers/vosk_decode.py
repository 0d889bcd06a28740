"""A script that prints what real Vosk recognises: `vosk_decode.py MODEL_DIR < lines of "key audio-file"`.

It is a process of its own because Vosk's library and kaldifst each bring an OpenFst, and the two can clash.
"""

import json
import sys

import soundfile
import vosk

if __name__ == "__main__":
    vosk.SetLogLevel(-1)
    model = vosk.Model(model_path=sys.argv[1])  # with a path, Vosk downloads nothing
    for line in sys.stdin:
        key, path = line.split()
        samples, rate = soundfile.read(path, dtype="int16")
        recogniser = vosk.KaldiRecognizer(model, rate)
        recogniser.AcceptWaveform(samples.tobytes())
        print(key, json.loads(recogniser.FinalResult())["text"])

"""Prints what whisper-base hears in each WAV file that is named, as one JSON list.

`voice_hearing` runs this in a virtual environment of its own, so it imports nothing of relayd.
Whisper gets no prompt, and takes the likeliest word at each step.
"""

import json
import sys
import wave

import numpy
import torch
from scipy.signal import resample_poly
from transformers import WhisperForConditionalGeneration, WhisperProcessor

MODEL, RATE, LONGEST = "openai/whisper-base", 16_000, 30


def samples(path):
    with wave.open(path) as sound:
        assert sound.getnframes() <= LONGEST * sound.getframerate(), f"{path} is too long"
        whole = numpy.frombuffer(sound.readframes(sound.getnframes()), numpy.int16)
        return resample_poly(whole / 32768, RATE, sound.getframerate())


def main(paths):
    torch.set_num_threads(1)  # more of them only spin if the machine is busy
    processor = WhisperProcessor.from_pretrained(MODEL)
    model = WhisperForConditionalGeneration.from_pretrained(MODEL)
    heard = []
    for path in paths:
        features = processor(samples(path), sampling_rate=RATE, return_tensors="pt").input_features
        words = model.generate(features, language="en", task="transcribe", max_new_tokens=120)
        heard.append(processor.decode(words[0], skip_special_tokens=True).strip())
    print(json.dumps(heard))


if __name__ == "__main__":
    main(sys.argv[1:])

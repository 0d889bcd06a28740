from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent

# What adapt reads transcripts with: TextGrids, subtitles, WebVTT, CHAT, and numbers in digits.
TRANSCRIPTS = ["praatio>=6.2", "pysubs2>=1.8", "webvtt-py>=0.5.1", "pylangacq>=0.23", "unicode-rbnf>=2.4"]
# kaldi-hmm-gmm shares its FST types only with these releases of the other two. Beside later ones its import hangs.
ENGINE = ["kaldi-hmm-gmm==1.1.4", "kaldifst==1.7.17", "kaldi-decoder>=0.2.10,<0.3", "kaldialign>=0.12", *TRANSCRIPTS]
ENGINE += ["soxr>=0.3.2"]  # the resampler of Montreal Forced Aligner
DEMO = [*ENGINE, "espeakng-loader>=0.2.4"]  # eSpeak NG is GPL, so it stays out of the base install
LHOTSE = ["lhotse>=1.33", "kaldi-native-io>=1.23", "urllib3"]  # Lhotse 1.33 imports urllib3 but does not ask for it
# Vosk has no source release, and its last wheel for macOS is 0.3.44.
VOSK = [
    "vosk>=0.3.45; sys_platform != 'darwin'",
    "vosk>=0.3.44; sys_platform == 'darwin'",
    "kaldialign>=0.12",
    *TRANSCRIPTS,
]
TEST = [
    *DEMO,
    *VOSK,
    "pytest>=8",
    "pytest-xdist>=3",
    "kaldi-io",
    "kaldiio",
    "kaldi-native-io>=1.23",
    "kaldi-native-fbank",
]

setup(
    name="kaldi-vtlnlt",
    version=(HERE / "kaldi_vtlnlt/_version.py").read_text().split('"')[1],
    description="Vocal tract length normalisation for Vosk and Kaldi, as a matrix on existing features",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="Apache-2.0",
    packages=find_packages(include=["kaldi_vtlnlt", "kaldi_vtlnlt.*"]),
    package_data={"kaldi_vtlnlt": ["py.typed", "__init__.pyi"], "kaldi_vtlnlt.evaluation": ["report.html"]},
    python_requires=">=3.10",
    # Each needs a lower bound: .ci/check_installs.sh runs the main job on exactly those releases.
    install_requires=[
        "numpy>=1.24",
        "scipy>=1.10",
        "soundfile>=0.12",
        "desphere>=0.1.1",
        "threadpoolctl>=3.5",  # earlier ones do not find the OpenBLAS of NumPy 2
        "lazy_loader>=0.4",
        "tqdm>=4.66",
        "PyYAML>=6.0.1",
    ],
    extras_require={"engine": ENGINE, "demo": DEMO, "lhotse": LHOTSE, "vosk": VOSK, "test": TEST},
    scripts=["scripts/decode_vtln.sh"],
    entry_points={"console_scripts": ["kaldi-vtlnlt = kaldi_vtlnlt.cli.main:main"]},
    classifiers=[
        "Operating System :: POSIX :: Linux",
        "Programming Language :: Python :: 3",
        "Programming Language :: Python :: 3.10",
        "Programming Language :: Python :: 3.11",
        "Programming Language :: Python :: 3.14",
        "Topic :: Multimedia :: Sound/Audio :: Speech",
        "Typing :: Typed",
    ],
)

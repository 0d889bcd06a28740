# Kaldi's programs and this package: conda env create -f environment.yml
name: kaldi-vtlnlt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - kaldi=*=cpu*  # the CUDA build is several gigabytes, and GMMs do not use it
  - pip
  - pip:
      - --editable .[demo,vosk]

site_name: kaldi-vtlnlt
site_description: Vocal tract length normalisation for Kaldi, Montreal Forced Aligner and Vosk
strict: true
theme:
  name: readthedocs
exclude_docs: |
  *.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc:
      permalink: true
nav:
  - Getting started:
      - index.md
      - adapt.md
      - speech.md
  - Kaldi:
      - kaldi.md
      - training.md
      - recipes.md
  - MFA:
      - mfa.md
  - Vosk:
      - vosk.md
  - Python and Lhotse:
      - python.md
      - lhotse.md
  - Methods and results:
      - methods.md
      - verdict.md
      - results.md
      - performance.md
  - Reference:
      - commands.md
      - api.md
      - files.md
      - limits.md
      - upgrading.md
      - architecture.md

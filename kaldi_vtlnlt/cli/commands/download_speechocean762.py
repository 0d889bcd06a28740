"""Download and unpack speechocean762.

Run it again to resume.

Example:
  kaldi-vtlnlt download-speechocean762 downloads
"""

from ...corpora.speechocean762 import download_speechocean762

FUNCTION = download_speechocean762
HELP = {
    "url": "of the archive",
    "size": "its bytes",
}

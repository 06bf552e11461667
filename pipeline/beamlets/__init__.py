"""Beamlet doses from files, in any format that we know, as one `Influence`."""

from pipeline.beamlets.grids.images import is_image, read_image
from pipeline.beamlets.load import has_beamlets, load_beamlets
from pipeline.beamlets.native import MANIFEST, write_native
from pipeline.beamlets.rbe import with_rbe

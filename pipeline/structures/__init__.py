"""From contours to solids, and to voxels and sample points on a dose grid."""

from pipeline.structures.anatomy import Anatomy, read_anatomy
from pipeline.structures.case import Case, resolve_names
from pipeline.structures.derived.swelling import swollen
from pipeline.structures.hints import suggest
from pipeline.structures.lattice import Lattice, fill
from pipeline.structures.lookup import check_volumes, find_structure
from pipeline.structures.nearness import middle_xyz_mm, part_near
from pipeline.structures.pieces import Pieces, pieces_of
from pipeline.structures.points import (
    EDGE,
    Points,
    centres_xyz_mm,
    grid_over,
    join,
    points_at,
    to_index,
)
from pipeline.structures.region import (
    ContourRegion,
    DoseRegion,
    VoxelRegion,
    rasterize,
    structure_rows,
)
from pipeline.structures.shape import Shape, Slab, box_round
from pipeline.structures.structure import Structure, find_body, find_targets, role_of
from pipeline.structures.surroundings import surroundings_of
from pipeline.structures.total import PriorSum, TotalRegion
from pipeline.structures.voxel_shares import occupancy

"""The values that pass between the stages, and the threads and text files that all of them use."""

from pipeline.core.biology.let import DEPTH_UNIT_MM, LET_STEP_MM, SpotLet
from pipeline.core.biology.ntcp import Ntcp
from pipeline.core.columns import (
    Column,
    Columns,
    checked_columns,
    checked_matrix,
    require_shape,
    stack_columns,
)
from pipeline.core.csv_files import write_csv
from pipeline.core.dose import (
    BeamFacts,
    CourseDose,
    DeliveryFacts,
    Let,
    PhotonAlgorithm,
    PriorCourse,
    Recomputed,
    Registration,
)
from pipeline.core.expression import Expression, operand_texts, parse_expression
from pipeline.core.frame import POSITIONS, BeamFrame, angles_of, as_positioned
from pipeline.core.goal import Goal, Metric, Rank, Scale
from pipeline.core.index import Formula, Index
from pipeline.core.influence import (
    NOMINAL,
    PARTICLES_PER_WEIGHT,
    PROTON_RBE,
    Beam,
    GivenPlan,
    Influence,
    Pixels,
    Reading,
    Scenario,
    Spots,
)
from pipeline.core.machine import (
    ClinicPlan,
    Controls,
    Cost,
    Draft,
    Energy,
    Limits,
    Machine,
    MachinePlan,
    as_one_layer,
    energy_name,
)
from pipeline.core.matrix import Matrix, from_columns
from pipeline.core.operator import DoseOperator, FullCalculation, RowOperator, StoredRows, full_dose
from pipeline.core.prescription import (
    RIGID,
    Ceiling,
    PaperParameters,
    Prescription,
    PriorChoice,
    folded,
    one_message,
)
from pipeline.core.progress import Advance, HeldBack, Progress
from pipeline.core.settings import (
    ALGORITHMS,
    CONE,
    PENCIL,
    BeamChoice,
    EngineSettings,
    require_algorithm,
    require_between,
)
from pipeline.core.solution import (
    ANYWHERE,
    BoundResult,
    Conflict,
    Easing,
    Site,
    Solution,
    Start,
    Stop,
)
from pipeline.core.text import (
    csv_readings,
    decode,
    decode_loosely,
    file_name,
    parse_toml,
    printable,
    read_bytes,
    read_toml,
    text_of,
    tidied,
    toml_key,
    toml_string,
    with_lower_keys,
)
from pipeline.core.threads import Workers, available_cores, fast_kernel, kernel
from pipeline.core.tiles import Tiles
from pipeline.core.tissue import Tissue, heterogeneity_in

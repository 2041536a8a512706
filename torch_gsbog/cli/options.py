"""The commands and their options.

Nothing here imports torch, so that `--help` and a mistake are answered at once. An option whose
type is one of our classes is declared with `add_class_option`.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jsonargparse import SUPPRESS

from torch_gsbog.cli.parser import InputPath, Parser, switch

Options = dict[str, tuple[Any, str]]
Masses = str | int | dict[Any, float]
MASS_FORMS = "node names such as A,B or A=30,B=70, or the name of a node attribute"

READING: Options = {
    "supply": (InputPath, "A table of supplies and demands, or a table or a TNTP file of trips."),
    "nodes": (InputPath, "A file of node coordinates."),
    "two_way": (bool, "Whether each row of an edge table is a road in both directions."),
    "columns": (dict[str, str | None], "Your column for each role, as '{from: Von, to: Nach}'."),
    "sheet": (str, "The worksheet, or the file of a folder, that holds the edges."),
    "decimal": (str, "The decimal mark, where a table leaves it in doubt."),
    "encoding": (str, "The text encoding, where a table leaves it in doubt."),
}
TERMINALS: Options = {
    "source": (Masses, f"Where mass starts, if not as in the files: {MASS_FORMS}."),
    "target": (Masses, "Where it must end, in the same forms."),
}
STATING: Options = {
    **TERMINALS,
    "balance": (bool, "Where supply and demand differ in total, scale the larger down."),
    "commodities": (
        bool,
        "Whether trips keep their destinations, with a commodity for each. By default those of a "
        "table do, and those of a TNTP file give only how many start and end at each zone.",
    ),
    "steps": (int | Literal["auto"], "The number of steps; by default, auto."),
    "horizon": (float, "The time that all steps take together; by default, 1."),
    "continuous": (bool, "Solve the continuous-time chain; steps then say when to report."),
    "durations": (
        str,
        "Make each edge take as long as this column says, such as time. The horizon is then the "
        "deadline, in the same unit.",
    ),
    "rates": (
        Literal["uniform", "capacity", "cost", "time"],
        "How the reference walk picks its edge. By default the file's own rates, else the first "
        "of capacity, time and cost that varies.",
    ),
    "congestion": (float, "The weight of the congestion cost."),
    "edge_cost": (float, "Charge each hop this many times its cost in the file, or else its time."),
    "capacity": (bool, "Keep the flow over each edge in each step within its capacity."),
}
PLANNING: Options = {
    "source": (Masses, f"Where goods are, if not as in the files: {MASS_FORMS}."),
    "target": (Masses, "Where they are wanted, in the same forms."),
    "spread": (
        float | str,
        "How many percent more than the cheapest the plan may cost, to use more routes.",
    ),
    "deadline": (
        float | str,
        "Make a timetable in which all has arrived by then: a number in the unit of the travel "
        "times, or a time such as 4h. A capacity then holds for each period.",
    ),
    "period": (float | str, "The length of a period; by default it divides all travel times."),
}
FAMILY: Options = {
    "random_depots": (
        int,
        "Train on this many problems like the one stated, with its sources and targets moved "
        "at random.",
    ),
    "held_out": (int, "How many problems to validate on; by default a tenth, and at most 20."),
    "batch_size": (int, "How many problems make one step on each rank; by default, 1."),
}
# One config serves both solvers. These are the options of `solve`, with their like in `fit`.
SOLVE_OPTIONS = {"tol": "--model.tol", "max_iterations": "--trainer.max_steps"}
TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": -1,
    "log_every_n_steps": 5,
    "enable_model_summary": False,
}


class Command(NamedTuple):
    """`module` is in this package, and has a function of the command's name that takes `args`."""

    module: str
    declare: Callable[[Parser], None]


COMMANDS: dict[str, Command] = {}


def parser_of(name: str, outline: bool = False) -> Parser:
    declare = COMMANDS[name].declare
    parser = Parser(prog=f"gsbog {name}", description=declare.__doc__, outline=outline)
    declare(parser)
    names = [action.dest.upper() for action in parser._actions if not action.option_strings]
    parser.usage = " ".join([parser.prog, *names, "[options]"])
    return parser


def add_options(group: Any, options: Options) -> None:
    for name, (kind, text) in options.items():
        settings = switch(None) if kind is bool else {"type": kind | None}
        group.add_argument(f"--{name}", help=text, **settings)


def add_file_options(parser: Parser) -> None:
    """What `read_files` takes."""
    group = parser.add_argument_group("Files")
    text = "The network: CSV, TSV, xlsx, DIMACS, TNTP, GraphML, Matrix Market, or a folder."
    group.add_argument("graph", type=InputPath, nargs="?", default=SUPPRESS, help=text)
    add_options(group, READING)


def add_problem_options(parser: Parser) -> None:
    """What `build_problem` takes."""
    add_file_options(parser)
    group = parser.add_argument_group("Problem")
    add_options(group, STATING)
    text = "Further costs, as classes of torch_gsbog.costs; see --costs.help CLASS."
    parser.add_class_option(group, "costs", "torch_gsbog.costs.Cost", text, many=True)
    text = "In place of the options above: the class_path of a function that returns a Problem."
    parser.add_class_option(group, "problem", "torch_gsbog.Problem", text)


def add_result_options(parser: Parser) -> None:
    """What `claim_folder` and `write_results` take."""
    _add_folder_options(parser)
    parser.add_argument("--paths", type=int, default=1000, help="How many paths to write.")
    parser.add_argument("--wandb", type=str | None, help="Also log to this W&B project.")
    add_json_option(parser)


def _add_folder_options(parser: Parser) -> None:
    text = "The folder for the results; by default, a new outputs/run_N."
    parser.add_argument("--out", type=str | None, help=text)
    text = "The format of the tables. Only xlsx stops a spreadsheet from reading 007 as 7."
    parser.add_argument("--tables", type=Literal["csv", "tsv", "xlsx"], default="csv", help=text)


def add_json_option(parser: Parser) -> None:
    parser.add_argument("--json", help="Print the report as JSON, alone on stdout.", **switch())


def add_training_options(parser: Parser) -> None:
    """The options of `fit`, but for those that LightningCLI adds itself."""
    add_problem_options(parser)
    group = parser.add_argument_group("A family of problems, for `gsbog predict`")
    text = "In place of a problem: the class_path of a dataset of them, or of a function for one."
    parser.add_class_option(group, "family", "torch.utils.data.Dataset", text)
    add_options(group, FAMILY)
    add_result_options(parser)
    parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
    for key in SOLVE_OPTIONS:
        parser.add_argument(f"--{key}", type=float, default=SUPPRESS, help=SUPPRESS)


def _command(module: str) -> Callable[[Callable[[Parser], None]], None]:
    def register(declare: Callable[[Parser], None]) -> None:
        COMMANDS[declare.__name__] = Command(module, declare)

    return register


@_command("plan")
def plan(parser: Parser) -> None:
    """Find the cheapest plan for supplies and demands, or the traffic that trips make."""
    parser.add_config_option()
    add_file_options(parser)
    add_options(parser.add_argument_group("Plan"), PLANNING)
    _add_folder_options(parser)
    add_json_option(parser)


@_command("fit")
def fit(parser: Parser) -> None:
    """Learn a policy with the GSBoG method."""
    _add_config_and_seed(parser, "The seed of all randomness, or true to draw one.")
    add_training_options(parser)
    parser.add_outline_of("torch_gsbog.learn.lightning.module.GSBoG", "model")
    parser.add_outline_of("pytorch_lightning.trainer.trainer.Trainer", "trainer", TRAINER_DEFAULTS)


@_command("solve")
def solve(parser: Parser) -> None:
    """Find the optimal policy by exact sweeps."""
    _add_config_and_seed(parser, "A seed for a problem that is drawn at random.")
    add_problem_options(parser)
    add_result_options(parser)
    text = "A bound on the terminal total variation, and on the errors of prices and capacities."
    parser.add_argument("--tol", type=float, default=1e-6, help=text)
    parser.add_argument("--max_iterations", type=int, default=1000, help="When to give up.")
    for key in ("model", "trainer", "ckpt_path", "family", *FAMILY):
        parser.add_argument(f"--{key}", type=Any, default=SUPPRESS, help=SUPPRESS)


@_command("family")
def predict(parser: Parser) -> None:
    """Answer a new problem with a model that `fit` trained on a family."""
    parser.add_argument("checkpoint", type=str, help="The model.ckpt that `fit` wrote.")
    _add_config_and_seed(parser, "A seed for a problem that is drawn at random.")
    add_problem_options(parser)
    add_result_options(parser)
    text = "Stop once the objective is proven to be within this share of the optimum."
    parser.add_argument("--gap", type=float, default=0.03, help=text)
    text = "The layers of your own that the model was trained with, if any."
    parser.add_class_option(parser, "network", "torch.nn.Module", text)
    for key in ("model", "trainer", "ckpt_path", "family", *FAMILY, *SOLVE_OPTIONS):
        parser.add_argument(f"--{key}", type=Any, default=SUPPRESS, help=SUPPRESS)


@_command("saved")
def report(parser: Parser) -> None:
    """Print the figures of a saved bridge."""
    _add_bridge(parser)
    _add_sampling_options(parser, particles=5000)
    add_json_option(parser)


@_command("saved")
def sample(parser: Parser) -> None:
    """Write paths drawn from a saved bridge."""
    _add_bridge(parser)
    parser.add_argument("file", type=str, help="The table to write: .csv, .tsv or .xlsx.")
    _add_sampling_options(parser, particles=1000)


@_command("saved")
def export(parser: Parser) -> None:
    """Write the flows, the routing table, the coupling or the GeoJSON of a saved bridge."""
    _add_bridge(parser)
    kinds = ["flows", "routing", "coupling", "geojson"]
    parser.add_argument("what", choices=kinds, help="What to write.")
    parser.add_argument("file", type=str, help="Where: a table may be .csv, .tsv or .xlsx.")


@_command("saved")
def plot(parser: Parser) -> None:
    """Draw a saved bridge."""
    _add_bridge(parser)
    kinds = ["flow", "peak", "occupancy", "coupling", "animation"]
    parser.add_argument("what", choices=kinds, help="What to draw.")
    parser.add_argument("file", type=str, help="Where: .png, .pdf or .svg, or .gif to animate.")


def _add_config_and_seed(parser: Parser, seed_help: str) -> None:
    parser.add_config_option()
    parser.add_argument("--seed_everything", type=bool | int, default=0, help=seed_help)


def _add_bridge(parser: Parser) -> None:
    parser.add_argument("bridge", type=str, help="A bridge.pt, as `fit` and `solve` write it.")
    text = "Only this commodity, by its number in the tables."
    parser.add_argument("--commodity", type=int | None, help=text)


def _add_sampling_options(parser: Parser, particles: int) -> None:
    parser.add_argument("--particles", type=int, default=particles, help="How many to sample.")
    parser.add_argument("--seed", type=int, default=0, help="The same seed gives the same paths.")

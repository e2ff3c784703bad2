from . import checks as checks
from . import estimators as estimators
from . import methods as methods
from . import operators as operators
from . import problems as problems
from . import prox as prox
from . import readers as readers
from . import samplings as samplings
from . import views as views
from .app.tracking.logged_solve import solve_and_log as solve_and_log
from .core.errors import ClusterError as ClusterError
from .core.errors import InputError as InputError
from .core.result import Progress as Progress
from .core.result import Result as Result
from .engines.settings import Engine as Engine
from .forms.blocks.method import BlockMethod as BlockMethod
from .run.path import solve_path as solve_path
from .run.solver import solve as solve

__version__: str

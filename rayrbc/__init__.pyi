from . import checks as checks
from . import methods as methods
from . import operators as operators
from . import problems as problems
from . import prox as prox
from . import readers as readers
from . import samplings as samplings
from .engines.settings import Engine as Engine
from .errors import ClusterError as ClusterError
from .errors import InputError as InputError
from .result import Progress as Progress
from .result import Result as Result
from .solver import solve as solve

__version__: str

from rnamf_torch.designs import nested_design
from rnamf_torch.metrics import coverage, crps, rmse
from rnamf_torch.models.recursive import RecursiveNonAdditiveModel

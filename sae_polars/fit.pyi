import sae_polars.area as _area
import sae_polars.area.correlated as _correlated
import sae_polars.bayes as _bayes
import sae_polars.indirect as _indirect
import sae_polars.survey.calibration as _calibration
import sae_polars.unit as _unit
import sae_polars.unit.poverty as _poverty
from sae_polars.core.verb import fitter as _fitter

beta_binomial = _fitter(_bayes.beta_binomial)
calibrate = _fitter(_calibration.calibrate)
composite = _fitter(_indirect.composite)
ebp = _fitter(_poverty.ebp)
factor_composite = _fitter(_area.factor_composite)
fay_herriot = _fitter(_area.fay_herriot)
greg = _fitter(_indirect.greg)
hb_beta_binomial = _fitter(_bayes.hb_beta_binomial)
hb_dirichlet = _fitter(_bayes.hb_dirichlet)
hb_fay_herriot = _fitter(_bayes.hb_fay_herriot)
hb_nested_error = _fitter(_bayes.hb_nested_error)
hb_unmatched = _fitter(_bayes.hb_unmatched)
james_stein = _fitter(_indirect.james_stein)
linear_mixed = _fitter(_unit.linear_mixed)
logistic_mixed = _fitter(_poverty.logistic_mixed)
logit_normal = _fitter(_bayes.logit_normal)
multivariate_fay_herriot = _fitter(_correlated.multivariate_fay_herriot)
nested_error = _fitter(_unit.nested_error)
poisson_gamma = _fitter(_bayes.poisson_gamma)
poststratify = _fitter(_calibration.poststratify)
rake = _fitter(_calibration.rake)
rao_yu = _fitter(_correlated.rao_yu)
smooth_variance = _fitter(_area.smooth_variance)
spatial_fay_herriot = _fitter(_correlated.spatial_fay_herriot)
spree = _fitter(_indirect.spree)
synthetic = _fitter(_indirect.synthetic)

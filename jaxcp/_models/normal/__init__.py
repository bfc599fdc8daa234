"""`Normal`, `Regression` and `Trend`. `select.bind` leads from their settings to a family:

| settings | family |
|---|---|
| `vary="both"` | `conjugate.OwnVariance` |
| `vary="mean"` or `"coefficients"` | `conjugate.SharedVariance` |
| a known `variance=` | `conjugate.KnownVariance` |
| `vary="variance"` | `nonconjugate.changing_variance` |
| `direction=`, `proportional=`, or a prior with `scaled=False` | `nonconjugate.own_coefficients` |
| `LevelAndShift`, or `Hierarchical` with a flat centre | `nonconjugate.joint_prior` |
| `errors="ar1"` or `"ar1-restart"` | `ar1.family.AR1Errors` |
| `Normal` on several columns | `multivariate.select` |

Settings that leave no closed form are sampled: see `jaxcp._sampling.select`.
"""

"""`Normal`, `Regression` and `Trend`: y = design @ coefficients + normal noise.

The first row that fits the settings names the family. `select.bind` chooses among those for one
column and independent errors.

| settings | family |
|---|---|
| `Normal` on several columns | see `multivariate.select` |
| `errors="ar1"` or `"ar1-restart"` | `ar1.family` around one below, or `ar1.exchangeable` |
| `vary="variance"`, with known coefficients and no known ratio | `conjugate.OwnVariance` |
| `vary="variance"`, with no slope and no known ratio | `CommonMean`, in the file below |
| `vary="variance"` otherwise, or with `Hierarchical` | `nonconjugate.changing_variance` |
| `LevelAndShift`, a prior over two phases, or `Hierarchical` | `nonconjugate.joint_prior` |
| `direction=`, or a known ratio in `proportional=` | `nonconjugate.own_coefficients` |
| a known `variance=` | `conjugate.KnownVariance` |
| a prior with `scaled=False` | `nonconjugate.own_coefficients` |
| `vary="both"` | `conjugate.OwnVariance` |
| `vary="mean"` or `"coefficients"` | `conjugate.SharedVariance` |

`Autoregression` has one family, in its own file.

Settings that leave no closed form, such as a `Hierarchical` whose centre is not flat, are sampled:
see `jaxcp._sampling.select`.
"""

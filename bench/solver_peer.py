"""Another library's solver on a programme of `bench.programmes`. It runs in the peers' environment, without JAX.

Each function imports its library and prepares its input. It returns a call, which is all that is timed.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

Call = Callable[[], Any]


def highs(data: Any, tolerance: float, method: str) -> Call:
    import highspy

    solver, model, rows = highspy.Highs(), highspy.HighsModel(), _rows(data)
    options = {"output_flag": False, "solver": method, "run_crossover": "off", "ipm_optimality_tolerance": tolerance}
    for name, value in (options | {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}).items():
        solver.setOptionValue(name, value)
    lp, curvature = model.lp_, _curvature(data)
    lp.num_row_, lp.num_col_ = rows.shape
    lp.col_cost_, lp.col_upper_ = data["cost"], np.full(rows.shape[1], np.inf)
    lp.col_lower_ = np.where(np.arange(rows.shape[1]) < data["chosen"].sum(), 0, -np.inf)
    lp.row_lower_ = np.where(np.arange(rows.shape[0]) < data["equations"], data["right"], -np.inf)
    lp.row_upper_ = data["right"]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = rows.indptr, rows.indices, rows.data
    if curvature.nnz:
        hessian = model.hessian_
        hessian.dim_, hessian.start_ = rows.shape[1], curvature.indptr
        hessian.index_, hessian.value_ = curvature.indices, curvature.data
    solver.passModel(model)

    def call() -> Any:
        solver.run()
        return solver.getSolution().col_value

    return call


def scs(data: Any, tolerance: float, _: str) -> Call:
    import scs

    rows, right, cones = _conic(data, data["chosen"].sum())
    given = {"P": _curvature(data), "A": rows, "b": right, "c": data["cost"]}, dict(zip("zl", cones, strict=True))
    return lambda: scs.SCS(*given, eps_abs=tolerance, eps_rel=tolerance, verbose=False).solve()["x"]


def clarabel(data: Any, tolerance: float, method: str) -> Call:
    import clarabel

    (rows, right, sizes), settings = _conic(data, data["chosen"].sum()), clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, method
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(sizes[0]), clarabel.NonnegativeConeT(sizes[1])]
    given = _curvature(data), data["cost"], rows, right, cones, settings
    return lambda: clarabel.DefaultSolver(*given).solve().x


def moreau(data: Any, tolerance: float, method: str) -> Call:
    """The masses lie in a cone directly, which needs no rows."""
    import moreau

    rows, right, sizes = _conic(data, 0)
    masses = moreau.DirectConeSpec(kind="nonneg", indices=list(range(data["chosen"].sum())))
    cones = moreau.Cones(num_zero_cones=sizes[0], num_nonneg_cones=sizes[1], dir_cones=[masses])
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    settings = moreau.Settings(device="cpu", ipm_settings=moreau.IPMSettings(direct_solve_method=method, **tolerances))
    given = _curvature(data).tocsr(), data["cost"], rows.tocsr(), right, cones, settings
    return lambda: moreau.Solver(*given).solve().x


def _rows(data: Any) -> sparse.csc_matrix:
    return sparse.csc_matrix(
        (data["entries"], data["indices"], data["starts"]), (len(data["right"]), len(data["cost"]))
    )


def _curvature(data: Any) -> sparse.csc_matrix:
    return sparse.diags(data["curvature"]).tocsc()


def _conic(data: Any, masses: int) -> tuple[sparse.csc_matrix, np.ndarray, tuple[int, int]]:
    """The rows and their right-hand side, with the signs of this many masses; and the sizes of the two cones."""
    rows = sparse.vstack([_rows(data), -sparse.eye(masses, len(data["cost"]))], format="csc")
    return rows, np.pad(data["right"], (0, masses)), (int(data["equations"]), rows.shape[0] - int(data["equations"]))


def main() -> None:
    """The line that it prints starts its caller's clock."""
    library, method, tolerance, source, result = sys.argv[1:]
    prepare = {"highspy": highs, "scs": scs, "clarabel": clarabel, "moreau": moreau}[library]
    call = prepare(dict(np.load(source)), float(tolerance), method)
    print(flush=True)
    start = time.perf_counter()
    variables = call()
    np.savez(result, seconds=time.perf_counter() - start, variables=variables)


if __name__ == "__main__":
    main()

"""The paper's table of RMSE and SSIM, beside ours."""

from typing import Any

from common import Score, markdown_table, write_report

from .published import METHODS, MODELS, RMSE, SSIM
from .study import Study

COLUMNS = (*METHODS, "default")
ROWS = {
    "published": "Published",
    "released": "The authors' released images",
    "authors": "Ours, from the authors' EP image",
    "scan": "Ours, from the scan alone",
}
NOTES = (
    "Each cell is RMSE in HU / SSIM. `DEFAULT` is `astra-mars reconstruct` with no options; the "
    "other columns use the paper's cost and parameters. Our models are learned from the Mayo "
    "slices; for XCAT the paper learned its own from XCAT slices.",
    "The authors' EP images hold another draw of the noise than their scans do, so a run that "
    "starts from one has the help of a second exposure. Judge the software by the last row.",
)


def measure(study: Study) -> dict[str, dict[str, Any]]:
    """For each row, each method's scores."""
    case = study.case

    def ours(method: str, start: str) -> dict[str, Any]:
        result = study.result(method, start)
        return case.score(result.image)._asdict() | {"iterations": len(result.history)}

    printed = map(Score, RMSE[case.name], SSIM[case.name])
    return {
        "published": {m: score._asdict() for m, score in zip(METHODS, printed, strict=True)},
        "released": {m: case.score(case.image(m))._asdict() for m in ("fbp", "ep")},
        "authors": {model: ours(model, "authors") for model in MODELS},
        "scan": {method: ours(method, "scan") for method in COLUMNS},
    }


def report(study: Study, cases: dict[str, Any]) -> None:
    """Write the table of the cases measured so far."""

    def cell(scores: dict[str, Any] | None) -> str:
        return "" if scores is None else f"{scores['rmse']:.1f} / {scores['ssim']:.3f}"

    tables = [
        markdown_table(
            [name, *map(str.upper, COLUMNS)],
            ([ROWS[row], *(cell(rows[row].get(column)) for column in COLUMNS)] for row in ROWS),
        )
        for name, rows in cases.items()
    ]
    figures = {"quick": study.quick, "cases": cases}
    write_report(study.output / "table", figures, "# RMSE and SSIM", *study.notes, *tables, *NOTES)

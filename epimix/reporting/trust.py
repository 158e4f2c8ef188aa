"""How far a fit can be trusted: its findings as one piece of advice, and a verdict on them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from epimix.analysis.analysis import Analysis
from epimix.answers.diagnosis.results import LOOKS_FOR, Diagnosis
from epimix.errors import Finding, Severity
from epimix.reporting.wording import in_a_list

FEW_CASES = 100
# Findings that a flagged check says better, with its assumption.
_SAID_BY = {
    "unused_reports": "reporting_delay",
    "recent_days_incomplete": "reporting_delay",
    "delay_contradicted": "reporting_delay",
}
# Findings of what the data show to be wrong, though no check of an assumption need flag it.
_BIASES = {"unused_reports", "delay_contradicted", "dated_covariate", "missed_cases"}
# Signs of a poor fit that many causes give. Beside a flagged check they come last, with no remedy of their own.
_SIGNS = {"missed_cases", "timing_misfit", "predictive_misfit"}


def weighed(findings: Iterable[Finding], diagnosis: Diagnosis) -> list[Finding]:
    """Return the flagged checks and the findings that those leave standing, the gravest and likeliest first."""
    flagged = {check.assumption for check in diagnosis.checks if check.flagged}
    causes = diagnosis.findings()
    signs = []
    for finding in findings:
        if _SAID_BY.get(finding.kind) in flagged:
            continue
        if finding.kind == "missed_cases" and diagnosis.checks:  # the checks test its causes one by one
            continue
        kept = finding
        if finding.kind in _BIASES:
            kept = replace(kept, severity=Severity.MISFIT)
        if finding.kind not in _SIGNS:
            causes.append(kept)
        elif flagged:
            signs.append(Finding(kept.kind, f"{kept.text} What the checks flag may explain that."))
        else:
            signs.append(kept)
    return sorted(causes + signs, key=lambda finding: -finding.severity)


def verdict(findings: Sequence[Finding], was_checked: bool) -> str:
    """Say how far to trust the numbers, which the most severe finding decides."""
    severities = {finding.severity for finding in findings}
    if Severity.UNRELIABLE in severities:
        return "Do not rely on these numbers: the sampler has not converged."
    if Severity.MISFIT in severities:
        return "Treat these numbers as rough: the model does not fit the data in every respect."
    if was_checked:
        return "The model passes its checks."
    return "The model could not be checked against these data."


def what_was_checked(
    findings: Sequence[Finding], diagnosis: Diagnosis, was_simulated: bool, analysis: Analysis
) -> list[str]:
    """Name the causes that the checks found or, if all is well, what they looked for. Then what they could not."""
    flagged = _looked_for(check.assumption for check in diagnosis.checks if check.flagged)
    found = []
    if len(flagged) > 1:
        found.append(f"The checks point to {in_a_list(flagged)}, the likeliest first.")
    elif flagged:
        found.append(f"The checks point to {flagged[0]}.")
    elif all(finding.severity < Severity.MISFIT for finding in findings):
        if was_simulated:
            found.append("Simulations from it look like the data.")
        if diagnosis.checks:
            passed = _looked_for(check.assumption for check in diagnosis.checks)
            if analysis.assumptions.common_sources:
                passed = [cause.replace("a common source", "another common source") for cause in passed]
            cases = int(analysis.data.case.sum())
            found.append(f"There is no clear sign of {in_a_list(passed, 'or')}.")
            if cases < FEW_CASES:
                found.append(f"With {cases} cases, only a gross fault would show.")
    checked = _looked_for(check.assumption for check in diagnosis.checks)
    unchecked = [cause for cause in _looked_for(diagnosis.unchecked) if cause not in checked]
    if unchecked:
        found.append(f"It could not be checked for {in_a_list(unchecked, 'or')}.")
    return found


def looks_for(assumption: str) -> str:
    """Say what the check of an assumption looks for."""
    return LOOKS_FOR.get(assumption, assumption)


def _looked_for(assumptions: Iterable[str]) -> list[str]:
    """Say what the checks of these assumptions look for. Those of the periods share their words."""
    return list(dict.fromkeys(map(looks_for, assumptions)))


def what_ranges_are(analysis: Analysis) -> str:
    """Say what the intervals mean, and what they take for granted."""
    text = "Ranges are 95% credible intervals"
    if not (analysis.assumptions.misses_cases or analysis.data.has_only_tests):
        text += ", and assume that no case was missed"
        if analysis.data.unknown_outcome.any():
            text += " among those whose outcome is known"
    return f"{text}."

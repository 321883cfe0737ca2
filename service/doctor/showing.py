"""An examination, for people and for programs."""

from dataclasses import asdict
from typing import Any

from nearcast.service.doctor.examination import Examination
from nearcast.service.doctor.samples import Example, MessageSample
from nearcast.service.output.escapes import printable

_REASONS_SHOWN = 5


def as_json(examination: Examination) -> dict[str, Any]:
    results = [
        {"subject": subject, **asdict(result)} for subject, found in examination.results.items() for result in found
    ]
    shown = ("topic", "messages", "tombstones", "rejected", "wrappers", "examples", "rejections")
    samples = [{name: getattr(sample, name) for name in shown} for sample in examination.samples]
    return {"can_serve": not examination.problems, "findings": results, "samples": samples}


def as_lines(examination: Examination) -> list[str]:
    lines = []
    for subject, found in examination.results.items():
        lines += [subject.capitalize()] if found else []
        for result in found:
            lines.append(f"  {result.level:<8} {result.message}")
            lines += [f"  {'':<8} {result.remedy}"] if result.remedy else []
    for sample in examination.samples:
        lines += _of_sample(sample) if sample.messages else []
    count = examination.problems
    verdict = (
        f"nearcast cannot serve here until {count} problem(s) are mended." if count else "nearcast can serve here."
    )
    return [printable(line) for line in [*lines, "", verdict]]


def _of_sample(sample: MessageSample) -> list[str]:
    wrapped = f", unwrapped from {' and '.join(sample.wrappers)}" if sample.wrappers else ""
    lines = ["", f"How {sample.topic} is read{wrapped}"]
    lines += [f"  {example.partition}/{example.offset}  {_read_as(example)}" for example in sample.examples]
    if sample.tombstones:
        lines.append(f"  {sample.tombstones} tombstone(s) would be passed over.")
    for rejection in sample.rejections[:_REASONS_SHOWN]:
        lines.append(f"  {rejection.count} would be rejected: {rejection.reason}")
        lines.append(f"    such as {rejection.partition}/{rejection.offset}  {rejection.message}".rstrip())
    return lines


def _read_as(example: Example) -> str:
    about = f"id {example.id} in {example.region}"
    if example.time is None:
        return f"{about} is withdrawn"
    withdrawn = ", withdrawn" if example.retracted else ""
    return f"{about}: {example.type} at {example.time}, lon {example.lon:.5f}, lat {example.lat:.5f}{withdrawn}"

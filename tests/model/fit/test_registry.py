import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]


def test_the_model_in_the_contributors_guide_is_found_by_the_contract_suite_and_passes_it(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.S)
    (tmp_path / "counts.py").write_text(code)
    (tmp_path / "one_line.py").write_text(
        "from nearcast.model.fit.registry import MODULES\nMODULES['toy'] = 'counts'\n"
    )
    suite = Path(__file__).with_name("test_contract.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "one_line", "-p", "no:cacheprovider", suite, "-k", "toy"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert "6 passed" in done.stdout

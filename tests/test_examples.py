"""The notebooks, the models and the docs run, and the explorer and the report work in a browser."""

import os
import re
import runpy
import secrets
import shlex
import socket
import subprocess
import sys
import time

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT, assert_posterior

import epimix as em

pytestmark = [pytest.mark.examples, pytest.mark.filterwarnings("ignore::epimix.errors.EpimixWarning")]


def files(*patterns):
    return pytest.mark.parametrize(
        "path", [p for pattern in patterns for p in sorted(ROOT.glob(pattern))], ids=lambda p: p.stem
    )


@pytest.fixture(autouse=True)
def this_python(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@files("notebooks/*.ipynb")
def test_notebook(path):
    notebook = nbformat.read(path, 4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code"), "outputs are not saved"
    NotebookClient(notebook, timeout=900).execute()


@files("models/*.py")
def test_model(path):
    idata = runpy.run_path(path, run_name="__main__")["idata"]
    assert em.summary(idata)["r_hat"].max() < 1.02
    if path.stem == "villages":
        assert_posterior(idata, {"pi_G": 0.5035})


@files("*.md", "docs/*.md", "notebooks/*.ipynb")
def test_links(path):
    """Their files exist. The site's build checks their headings."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        text = "\n".join(cell.source for cell in nbformat.reads(text, 4).cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert not [target for target in targets if not (path.parent / target).exists()]


@files("README.md", "docs/*.md")
def test_docs(path):
    """Python blocks run in order. So do the epimix commands in ``sh`` blocks; ``console`` blocks are too slow."""
    text, scope = path.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, scope)
        for line in block.replace("\\\n", "").splitlines() * (language == "sh"):
            if line.startswith("epimix "):
                subprocess.run(shlex.split(line, comments=True), check=True)


@pytest.mark.parametrize(("source", "within"), [("hagelloch", 4), ("docs/simulated-care-home.csv", 10)])
def test_the_readme_quotes_today_s_findings(source, within, tmp_path):
    """The end of Hagelloch's interval, from 200 draws with an sd of 4.5 points, has an error of 0.85.

    That of the care home's, from 400 draws in a long tail, has one of about 2 cases. So have the quoted ones.
    """
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("\\\n", "")
    command, lines = re.search(rf"(epimix fit {source}[^\n]*).*?((?:^> [^\n]*\n)+)", readme, re.M | re.S).groups()
    quoted = " ".join(lines.replace("> ", "").split())
    arguments = [*shlex.split(command), "--seed", "1", "--out", tmp_path / "results"]
    said = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=True)
    sentence = re.sub(r"\d+", r"\\d+", re.escape(quoted))
    (first,) = re.findall(sentence, " ".join(said.stdout.split()))
    ours, theirs = ([int(number) for number in re.findall(r"\d+", text)] for text in (first, quoted))
    assert ours == pytest.approx(theirs, abs=within)
    assert re.findall(r"\d+ listed", first) == re.findall(r"\d+ listed", quoted)


def test_the_report_opens_in_a_browser(page, tmp_path, fits):
    em.report(fits["onsets"], tmp_path / "report.html")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("h2").all_inner_texts()[-5:] == ["Estimates", "Attribution", "Data", "Assumptions", "Checks"]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert not [url for url in requests if not url.startswith(("file:", "data:"))]


def test_the_explorer_in_jupyterlab(page, tmp_path, fits):
    from playwright.sync_api import expect

    em.save(fits["complete"], tmp_path / "fit.nc")
    cell = nbformat.v4.new_code_cell("import epimix as em\nem.PriorExplorer(em.load('fit.nc'))")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata=kernel), tmp_path / "explore.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, token = probe.getsockname()[1], secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}"]
    command += [f"--IdentityProvider.token={token}", "--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    folders = dict.fromkeys(("JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR"), str(tmp_path / "jupyter"))
    with subprocess.Popen(command, env=os.environ | folders) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.2)
            page.set_default_timeout(180_000)
            page.goto(f"http://127.0.0.1:{port}/lab/tree/explore.ipynb?token={token}")
            page.get_by_text("| Idle").first.wait_for()
            page.locator(".jp-CodeCell .cm-content").first.click()
            page.keyboard.press("Shift+Enter")
            output = page.locator(".jp-OutputArea").first
            output.locator("select").last.select_option("Exponential")
            expect(output.locator("pre")).to_contain_text("'lambda_C': pm.Exponential.dist", timeout=60_000)
            picture, numbers = output.locator("img").get_attribute("src"), output.locator("table").inner_text()
            readout = output.locator(".widget-readout").nth(6)
            readout.fill("0.2")
            readout.press("Enter")
            expect(output.locator("pre")).to_contain_text("lam=5.0", timeout=60_000)
            expect(output.locator("table")).not_to_have_text(numbers, use_inner_text=True, timeout=60_000)
            expect(output.locator("img")).not_to_have_attribute("src", picture, timeout=60_000)
            expect(output).to_contain_text("Reweighted")

            # A warning stays while it applies, whichever control moves next.
            conflict = "prior conflicts with the data for lambda_C"
            readout.fill("0.01")
            readout.press("Enter")
            expect(output).to_contain_text(re.compile(f"Refitted.*{conflict}"), timeout=120_000)
            output.locator("select").first.select_option("Exponential")
            expect(output).to_contain_text(re.compile(f"Reweighted.*{conflict}"), timeout=60_000)
            page.screenshot(path=tmp_path / "explorer.png")
            output.locator("select").last.select_option("as fitted")
            expect(output.locator("pre")).not_to_contain_text("lambda_C", timeout=60_000)
            expect(output.locator("table")).to_be_visible(timeout=120_000)
            expect(output).not_to_contain_text(conflict, timeout=120_000)
        finally:
            server.terminate()

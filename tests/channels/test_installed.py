"""A channel from another package, found through its entry point."""

from tests import ROOT
from tests.channels import samples
from tests.live import Site


def install(site, **offers):
    """As pip leaves a package."""
    (info := site.folder / "packages" / "extra-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
    lines = "".join(f"{name} = {target}\n" for name, target in offers.items())
    (info / "entry_points.txt").write_text(f"[relayd.channels]\n{lines}")
    site.env["PYTHONPATH"] = f"{info.parent}:{ROOT}"


def test_it_is_loaded_only_if_its_section_is_in_the_config(tmp_path):
    site = Site(tmp_path, samples.config("siren"))
    assert "siren: unknown key" in site.run("check", status=2).stderr
    install(site, siren="tests.channels.siren:SPEC", broken="no_such_module:SPEC")
    with site.daemon():
        sent = site.json("send", "bulletin.txt")
    assert [(each["channel"], each["state"]) for each in sent["deliveries"]] == [
        ("siren", "delivered")
    ]
    assert sent["title"] in (tmp_path / "sirens.txt").read_text()

    site.write("relayd.toml", samples.config("siren", more="[broken]\n"))
    assert "cannot load no_such_module:SPEC" in site.run("check", status=2).stderr
    site.run("send", "bulletin.txt", "--again", status=None)
    assert len((tmp_path / "sirens.txt").read_text().splitlines()) == 2

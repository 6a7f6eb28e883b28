"""A provider's event of four messages, in INGV's two layouts, takes four confirmations."""

import shutil
from pathlib import Path

from tests.compose.test_ingv import ENGLISH, MATRIX
from tests.products_kit import ABROAD, BOTH, POINTS, REGION, config, desk_in, quake_options

ITALIAN = ("letterhead", "legenda", "avvertenze", "italia-watch", "italia-advisory")
DRAFTING = 'templates = "templates"\nmatrix = "matrix.toml"'
CENTRE = '[centre]\nname = "NEAM INGV IT-NTWC TSUNAMI SERVICE PROVIDER"'


def set_up(folder):
    """Give the centre INGV's layouts, with a wording for the end and paragraphs of our own."""
    templates = shutil.copytree(Path(__file__).parent / "compose/ingv", folder / "templates")
    paragraphs = dict.fromkeys(ENGLISH, "READ YOUR OWN PLANS.")
    paragraphs |= dict.fromkeys(ITALIAN, "Il pericolo è maggiore nelle località basse.")
    paragraphs["letterhead"] = "ALLERTA MAREMOTO PER LE AUTORITÀ"
    for stem, words in paragraphs.items():
        (templates / f"{stem}.j2").write_text(f"{words}\n")
    for name, old, new in (
        ("message.j2", "... TSUNAMI {{", '... {{ "END OF " if section.phase == "end" }}TSUNAMI {{'),
        (
            "national.j2",
            '{"initial":',
            '{"end": "DI FINE", "cancellation": "DI REVOCA", "initial":',
        ),
    ):
        (templates / name).write_text((templates / name).read_text().replace(old, new))
    (folder / "points.csv").write_text(POINTS.replace("16.0", "17.1"))
    (folder / "matrix.toml").write_text(MATRIX)


async def test_four_messages_in_two_products_take_four_confirmations(tmp_path):
    set_up(tmp_path)
    async with desk_in(tmp_path, config(drafting=DRAFTING, more=CENTRE)) as desk:
        for options in (
            [*quake_options(), "--location", "Ionian Sea"],
            ["--event", "last", "--level", "Italy=watch"],
            ["--correct", "last", "--location", "Mar Ionio"],
            ["--event", "last", "--phase", "end"],
        ):
            said = await desk.run("compose", *options, "--send", answer="y")
            assert said.count("[y/N]") == 1 and "as 2 products" in said
            assert said.count("Accepted") == 2 and "warning" not in said, said

        entries = (await desk.centre.entries())[::-1]
        assert [each.number for each in entries] == [1, 1, 2, 2, 2, 2, 3, 3]
        assert len({each.event_id for each in entries}) == 1
        assert [each.corrects for each in entries[4:6]] == [each.id for each in entries[2:4]]
        for english, italian in zip(entries[::2], entries[1::2], strict=True):
            assert await desk.audience(english.id) == {ABROAD, BOTH, "gts"}
            assert await desk.audience(italian.id) - {"voice"} == {REGION, BOTH, "sms"}
        assert set((await desk.states(entries[0].id)).values()) == {("watch", "ended", "stated")}
        assert not (await desk.api.get("/api/v1/bulletins/last/event")).said["open"]

        abroad, region = desk.mails(ABROAD), desk.mails(REGION)
        assert (len(abroad), len(region), len(desk.mails(BOTH))) == (4, 4, 8)
        assert all("TSUNAMI MESSAGE NUMBER" in each["Subject"] for each in abroad)
        assert "STILL STANDS" not in abroad[3].get_content()
        title = "ALLERTA MAREMOTO PER LE AUTORITÀ"
        assert [each["Subject"] for each in region] == [title, title, f"RETTIFICA: {title}", title]
        assert "ITALIA:       ARANCIONE" in region[0].get_content()
        assert "GREECE - ALPHA" in region[0].get_content()
        assert region[2].get_content().startswith("Questo messaggio rettifica il messaggio 002")
        assert all("è maggiore nelle località" in each.get_content() for each in region)
        levels = [each.partition("Vostro livello: ")[2].split(".")[0] for each in desk.texts("sms")]
        assert [each.strip() for each in levels] == [
            "ARANCIONE",
            "ROSSO",
            "ROSSO",
            "ROSSO TERMINATO",
        ]
        headings = [each.heading.split()[3:] for each in entries[::2]]
        assert headings[0] == [] and headings[2] == ["CCA"]
        assert "MESSAGGIO" not in "".join(desk.texts("gts"))

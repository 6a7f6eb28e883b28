"""The route against a real Postfix, judged by what lands in the Maildirs."""

import asyncio

import pytest
import trustme

from relayd.channels.base import Verdict
from tests.channels.email.support import addresses, burst, job, mail, route_to
from tests.lab.mailservers import mailservers

pytestmark = pytest.mark.peer


@pytest.fixture(scope="module")
def lab():
    barred = "check_sender_access inline:{barred@example.test=REJECT}"
    with mailservers(smtpd_sender_restrictions=barred) as servers:
        yield servers


@pytest.mark.parametrize("security", ["starttls", "tls", "none"])
async def test_the_text_arrives_unchanged(lab, security):
    body = f"TSUNAMI TEST\n.\n..\nFrom here  \n\n{'X' * 998}\nEND\n"
    attempt = job("alice@example.test")
    async with route_to(lab.server(security), keep_open=2) as route:
        assert (await route.probe()).verdict is Verdict.ACCEPTED
        outcome = await route.send(mail(body), attempt)
    assert "queued as" in outcome.detail
    message_id = f"<{attempt.delivery}@example.test>"
    [received] = await lab.wait_for_mail("alice", containing=message_id)
    assert received.get_content() == body
    assert ("ESMTPSA" in received["Received"]) == (security != "none")  # TLS and login


async def test_a_pipelined_burst_over_tls_arrives_once_each(lab):
    async with route_to(lab.server(), connections=4) as route:
        assert await burst(route, ["bob@example.test"] * 40) == {Verdict.ACCEPTED: 40}
    received = await lab.wait_for_mail("bob", 40)
    assert len({message["Message-ID"] for message in received}) == len(received) == 40
    assert "improper command pipelining" not in lab.log()


@pytest.mark.parametrize("security", ["starttls", "tls"])
async def test_a_certificate_from_another_authority_is_refused(lab, security, tmp_path):
    trustme.CA().cert_pem.write_to_path(other := tmp_path / "other.pem")
    for ca_file in (other, None):
        async with route_to(lab.server(security), ca_file=ca_file) as route:
            outcome = await route.send(mail(), job("alice@example.test"))
        assert outcome.verdict is Verdict.ROUTE_DOWN
        assert "certificate not trusted" in outcome.detail


async def test_a_wrong_password_is_tried_by_one_connection_only(lab):
    async with route_to(lab.server(), password="not-the-password", connections=6) as route:
        assert await burst(route, addresses(6)) == {Verdict.ROUTE_DOWN: 6}
        assert lab.log().count("SASL PLAIN authentication failed") <= 1
        assert (await route.probe()).detail.startswith("login refused: 535")


async def test_a_refused_sender_is_the_routes_fault_though_postfix_says_so_at_rcpt(lab):
    async with route_to(lab.server(), sender="barred@example.test") as route:
        outcome = await route.send(mail(), job("alice@example.test"))
    assert outcome.verdict is Verdict.ROUTE_DOWN
    assert "Sender address rejected" in outcome.detail


async def test_many_refusals_do_not_cost_the_good_address_its_mail(lab):
    everyone = [*addresses(30, "refuse.test"), *addresses(5, "busy.test"), "alice@example.test"]
    async with route_to(lab.server("none"), connections=1) as route:
        verdicts = await burst(route, everyone)
    assert verdicts == {Verdict.REFUSED: 30, Verdict.TRY_LATER: 5, Verdict.ACCEPTED: 1}
    assert "too many errors" not in lab.log()


@pytest.mark.parametrize(
    ("address", "action"), [("alice@example.test", "delivered"), ("no+one@example.test", "failed")]
)
async def test_a_delivery_report_names_the_delivery(lab, address, action):
    attempt = job(address)
    async with route_to(lab.server()) as route:
        await route.send(mail(), attempt)
    [report] = await lab.wait_for_mail("relayd", containing=f"<{attempt.delivery}@")
    about_mail, about_recipient = report.get_payload(1).get_payload()
    assert about_mail["Original-Envelope-Id"] == attempt.delivery
    assert about_recipient["Original-Recipient"] == f"rfc822;{address}"
    assert about_recipient["Action"] == action


async def test_refusals_among_chunked_messages_cost_the_others_nothing(lab):
    everyone = ["alice@example.test", "alice@example.test", "no@refuse.test"] * 8
    payload, jobs = mail(".\nCHUNKED\n"), [job(address) for address in everyone]
    async with route_to(lab.server(), keep_open=4) as route:
        await burst(route, ["relayd@example.test"] * 8)
        outcomes = await asyncio.gather(*(route.send(payload, each) for each in jobs))
    assert [each.verdict for each in outcomes] == ["accepted", "accepted", "refused"] * 8
    assert "bytes queued as" in outcomes[0].detail  # its answer to BDAT
    received = await lab.wait_for_mail("alice", 16, containing="CHUNKED")
    assert [each.get_content() for each in received] == [".\nCHUNKED\n"] * 16


async def test_a_batch_hides_its_addresses_and_each_keeps_its_verdict_and_report(lab):
    everyone = ["alice@example.test", "no@refuse.test", "gone@example.test", "a@busy.test"]
    payload = mail("BATCHED\n")
    async with route_to(lab.server(), recipients_per_message=50) as route:
        outcomes = await asyncio.gather(
            *(route.send(payload, job(each, batch=50)) for each in everyone)
        )
    assert [each.verdict for each in outcomes] == ["accepted", "refused", "accepted", "try_later"]
    [received] = await lab.wait_for_mail("alice", containing="BATCHED")
    assert not any(address in str(received) for address in everyone[1:])
    reports = await lab.wait_for_mail("relayd", 2, containing=".batch-")
    [report] = [each for each in reports if "Action: failed" in str(each)]
    about_mail, about_recipient = report.get_payload(1).get_payload()
    assert about_mail["Original-Envelope-Id"] == outcomes[2].facts["message_id"]
    assert about_recipient["Original-Recipient"] == "rfc822;gone@example.test"


async def test_a_connection_limit_and_a_restart_fail_nobody():
    with mailservers(
        smtpd_client_connection_count_limit=3, smtpd_client_event_limit_exceptions=""
    ) as lab:
        async with route_to(lab.server("none"), connections=12) as route:
            assert await burst(route, ["bob@example.test"] * 60) == {Verdict.ACCEPTED: 60}
            await lab.wait_for_mail("bob", 60)
            assert route.slots <= 2 * 3
            assert "Connection concurrency limit exceeded" in lab.log()
            lab.stop()
            assert (await route.send(mail(), job())).verdict is Verdict.ROUTE_DOWN
            lab.start()
            assert await burst(route, ["bob@example.test"] * 10) == {Verdict.ACCEPTED: 10}
        assert len(await lab.wait_for_mail("bob", 70)) == 70

"""The monitoring service: it probes idle routes, and sends the heartbeat."""

import asyncio
from datetime import UTC

import aiohttp
import structlog
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger
from pydantic import SecretStr

from relayd import clock
from relayd.config.monitoring import MonitoringSettings
from relayd.status.health import Health

log = structlog.get_logger()

HEARTBEAT_SECONDS = 10  # for one request
MISSES = 3  # in a row, before the operator is told


async def run(health: Health, settings: MonitoringSettings) -> None:
    try:
        async with asyncio.TaskGroup() as tasks:
            if settings.probe_interval:
                tasks.create_task(_probe_on_schedule(health, settings.probe_interval))
            if url := settings.heartbeat_url:
                tasks.create_task(_beat(health, url, settings.heartbeat_interval))
    finally:
        health.reported.clear("heartbeat")


async def _probe_on_schedule(health: Health, interval: float) -> None:
    async def probe() -> None:  # a coroutine, or the scheduler would run it in a thread
        health.routes.probe_idle()

    scheduler = AsyncIOScheduler(timezone=UTC)
    trigger = IntervalTrigger(seconds=interval, timezone=UTC)
    # By default a run that is a second late is dropped.
    job = scheduler.add_job(probe, trigger, misfire_grace_time=None, coalesce=True)
    scheduler.start()
    try:
        while True:
            # If the clock is set back, the scheduler would wait for it to catch up.
            await asyncio.sleep(interval)
            if (job.next_run_time - clock.now()).total_seconds() > 2 * interval:
                job.modify(next_run_time=clock.now())
    finally:
        scheduler.shutdown(wait=False)


async def _beat(health: Health, url: SecretStr, interval: float) -> None:
    """Send the heartbeat, timed by the loop: setting the clock back cannot look like a death."""
    misses = 0
    while True:
        began = asyncio.get_running_loop().time()
        if health.is_alive:
            fault = await _request(url)
            misses = misses + 1 if fault else 0
            if misses == 1:
                log.warning("heartbeat_failed", detail=fault)
            if misses >= MISSES:
                health.reported.report("heartbeat", f"the heartbeat does not get through: {fault}")
            else:
                health.reported.clear("heartbeat")
        await asyncio.sleep(began + interval - asyncio.get_running_loop().time())


async def _request(url: SecretStr) -> str | None:
    """Request the URL, and return why that failed, in words that cannot hold the URL."""
    timeout = aiohttp.ClientTimeout(HEARTBEAT_SECONDS)
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=True) as session,
            session.get(url.get_secret_value(), allow_redirects=False) as response,
        ):
            return None if response.status < 300 else f"HTTP {response.status}"
    except TimeoutError:
        return f"no answer within {HEARTBEAT_SECONDS} s"
    except aiohttp.ClientConnectorCertificateError:
        return "the watcher's certificate is not trusted"
    except aiohttp.ClientConnectorError:
        return "cannot connect"
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return f"the request failed ({type(error).__name__})"

"""Makes docs/report.png: `kvm-mrc report` on a lab host with three guests, at scaled times.

python -m bench.report_picture [DIRECTORY]
"""

import argparse
import io
import shutil
import time
from pathlib import Path

from PIL import Image

from lab import boot_host
from lab.agent import running_agent
from lab.host import EXCHANGE_INSIDE
from lab.paths import CHECKOUT
from lab.thrash import Disk, Thrasher
from unit.browser import running_chromium

# A history of 18 minutes, in which an hour lasts 45 seconds.
SETTINGS = {"long_horizon": 60, "history_days": 0.0125, "guest_statistics": "on"}
WIDTH = 1100


def run_guests(page):
    """`web` is oversized, `batch` has one peak, and `db` loops over more than it can cache."""
    with boot_host() as host:
        host.run("hostname lab")
        db = Thrasher(host, "db", 192, [Disk()])
        web, batch = host.start_guest("web", 768), host.start_guest("batch", 512)
        web.command("fill 500", timeout=600)
        web.command("fill 120")
        web.command("zipf 120 0.9 2000")
        batch.command("fill 40")
        batch.command("zipf 40 0.9 1000")
        with running_agent(host, **SETTINGS) as agent:
            # Compiling the disk probes beside three guests can take a busy machine ten minutes.
            agent.wait_for("db", lambda vm: vm["growth"] and vm["growth"]["extra_bytes"], 1800)
            db.start(f"read 200 0 {db.devices[0]}")
            time.sleep(140)
            batch.command("zipf 220 0.6 4000", timeout=600)
            time.sleep(70)
            batch.command("fill 40")
            batch.command("zipf 40 0.9 1000")
            time.sleep(140)
            agent.wait_for("db", lambda report: report["advice"]["verdict"] == "grow", 600)
            for command in ("advise", "curve batch --horizon history"):
                host.run(f"kvm-mrc {command}", echo=True)
            host.run(f"kvm-mrc report -o {EXCHANGE_INSIDE}/report.html", echo=True)
        shutil.copy(host.exchange / "report.html", page)


def photograph(page, picture):
    """Save the page down to its last card, in few enough colours to keep the file small."""
    with running_chromium() as browser:
        browser.set_window_size(WIDTH, 2400)
        browser.get(page.resolve().as_uri())
        shot = Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB")
        bottom = browser.execute_script("return cards.getBoundingClientRect().bottom")
    cropped = shot.crop((0, 0, shot.width, round(bottom) + 16))
    cropped.quantize(96, Image.Quantize.FASTOCTREE).save(picture, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", nargs="?", type=Path, default=CHECKOUT / "dist")
    page = parser.parse_args().directory / "report.html"
    page.parent.mkdir(exist_ok=True)
    run_guests(page)
    photograph(page, picture := CHECKOUT / "docs/report.png")
    print(f"wrote {page} and {picture}")


if __name__ == "__main__":
    main()

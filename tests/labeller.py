"""Somebody at a page, in real Chromium. The page's clock stands still unless this person lets time pass.

The pages tell a double press from two presses by the time between them, so tests must not go by real time.
"""

import csv
from datetime import datetime
from pathlib import Path

from playwright.sync_api import expect

THINKING = 1100  # milliseconds, in which a card is seen, and a letter turns out not to begin a word

expect.set_options(timeout=30_000)  # for a machine under load


class Labeller:
    def __init__(self, page, address):
        self.page = page
        page.on("dialog", lambda dialog: dialog.accept())  # a warning about leaving
        self._is_live = str(address).startswith("http")
        page.goto(address if self._is_live else Path(address).absolute().as_uri())
        self.wait()

    @classmethod
    def first(cls, page, address):
        """Stop the clock, which all tabs share, and open a page."""
        page.clock.install(time=datetime(2030, 1, 1))
        page.clock.pause_at(datetime(2030, 1, 2))
        return cls(page, address)

    def new_tab(self, address=None):
        return Labeller(self.page.context.new_page(), address or self.page.url.removeprefix("file://"))

    def wait(self):
        """Wait until nothing is being saved, and the page has a row or says why not."""
        if self._is_live:
            expect(self.page.locator(".card.saving")).to_have_count(0)
            shown = ".card.current, #finished, #paused, #listed:text('No row')"
            expect(self.page.locator(shown).locator("visible=true").first).to_be_visible()

    def think(self, milliseconds=THINKING):
        self.page.clock.run_for(milliseconds)

    def press(self, *keys):
        """Look at the page before each key, and wait for what it does."""
        for key in keys:
            self.think()
            self.page.keyboard.press(key)
            if len(key) == 1 and key.isalpha():
                self.think()
            self.wait()

    def type(self, text, pause=120):
        self.think()
        for character in text:
            self.page.keyboard.press(character)
            self.think(pause)

    def click(self, selector):
        self.think()
        self.page.locator(selector).first.click()
        self.wait()

    def reload(self):
        self.page.reload()
        self.wait()

    def go_to_the_queue(self):
        """Scroll report.html to its current card."""
        self.page.locator(".card.current").evaluate("card => card.scrollIntoView({ block: 'center' })")
        self.page.keyboard.press("Escape")  # so that the page has looked, whenever it hears of the scrolling

    @property
    def current_id(self):
        return self.page.locator(".card.current bdi").text_content()

    @property
    def prediction(self):
        return self.page.locator(".card.current button b").text_content()

    def save_csv(self):
        """Save report.html's labels as labels.csv, and return them by id."""
        with self.page.expect_download() as download:
            self.page.locator("#save").dispatch_event("click")
        download.value.save_as("labels.csv")
        with open("labels.csv", newline="", encoding="utf-8") as file:
            return {line["id"]: line["label"] for line in csv.DictReader(file)}

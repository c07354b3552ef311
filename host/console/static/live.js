// Fetches the page again and swaps the parts that changed. A page that has stopped being live must say so.
"use strict";

const PAUSE = Number(document.querySelector("[data-pause]")?.dataset.pause ?? 2000);
const PATIENCE = 10000;
const served = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.outerHTML]));

// A list must not shift under a finger that is on its way to a button.
let touched = -Infinity;
for (const name of ["pointerdown", "pointerup"]) addEventListener(name, () => (touched = performance.now()));

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE) });
  if (response.redirected) return location.reload(); // to sign in again
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (performance.now() - touched < 700) return;
  document.title = page.title;
  for (const part of page.querySelectorAll("[data-live]")) {
    if (served.get(part.id) !== part.outerHTML) {
      served.set(part.id, part.outerHTML);
      document.getElementById(part.id)?.replaceWith(part);
    }
  }
}

async function keepLive() {
  const lost = await refresh().then(() => false, () => true);
  document.getElementById("lost").hidden = !lost;
  document.body.classList.toggle("stale", lost);
  setTimeout(keepLive, PAUSE);
}

setTimeout(keepLive, PAUSE);

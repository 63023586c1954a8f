"use strict";

// The drawing's own titles would appear late, and vanish at each refresh.
const tip = document.getElementById("tip");
let pointer = null;

function adoptTitles(root) {
	for (const title of root.querySelectorAll("svg title")) {
		title.parentNode.dataset.tip = title.textContent;
		title.remove();
	}
}

function showTip() {
	const text = pointer && document.elementFromPoint(pointer.clientX, pointer.clientY)?.dataset.tip;
	tip.hidden = !text;
	if (text) {
		tip.textContent = text;
		tip.style.left = Math.max(0, Math.min(pointer.clientX + 14, document.documentElement.clientWidth - 320)) + "px";
		tip.style.top = Math.max(0, Math.min(pointer.clientY + 16, innerHeight - tip.offsetHeight - 4)) + "px";
	}
}

adoptTitles(document);
for (const kind of ["pointermove", "pointerdown"]) {
	addEventListener(kind, event => { pointer = event; showTip(); });
}
addEventListener("scroll", showTip);

// The rest is for the live page.
const form = document.getElementById("picker");
const stale = document.getElementById("stale");
const interval = 2000, timeout = 20000;
let asked = 0, timer, shownAt = new Date(), pressed = false;

function detailsKey(details) {
	return details.closest("section").id + " " + (details.className || details.firstChild.textContent);
}

// replaceParts keeps what the reader has opened, selected, or scrolled sideways.
function replaceParts(fresh) {
	adoptTitles(fresh);
	const open = new Set([...document.querySelectorAll("details[open]")].map(detailsKey));
	for (const details of fresh.querySelectorAll("details")) {
		details.open = open.has(detailsKey(details));
	}
	const selection = getSelection();
	for (const part of document.querySelectorAll("[data-part]")) {
		const next = fresh.getElementById(part.id);
		if (!next.isEqualNode(part) && (selection.isCollapsed || !selection.containsNode(part, true))) {
			const scrolled = [...part.querySelectorAll(".scroll, .canvas")].map(box => box.scrollLeft);
			part.replaceWith(next);
			next.querySelectorAll(".scroll, .canvas").forEach((box, i) => { if (scrolled[i]) box.scrollLeft = scrolled[i]; });
		}
	}
	showTip();
}

async function refresh() {
	clearTimeout(timer);
	const turn = ++asked, began = performance.now();
	let problem = "";
	try {
		const response = await fetch(location.href, {signal: AbortSignal.timeout(timeout)});
		const body = await response.text();
		if (!response.ok) {
			problem = body.trim();
		} else if (turn === asked && !pressed) { // a click is lost if its target goes
			replaceParts(new DOMParser().parseFromString(body, "text/html"));
			shownAt = new Date();
		}
	} catch {
		problem = "there is no answer";
	}
	if (turn === asked) {
		stale.hidden = !problem;
		stale.textContent = problem && `This is as of ${shownAt.toLocaleTimeString()}, and will be asked for again: ${problem}`;
		// A large fabric is refreshed less often, and a hidden page not at all.
		timer = setTimeout(() => document.hidden || refresh(), Math.min(Math.max(interval, 4 * (performance.now() - began)), 5 * interval));
	}
}

function pick(name) {
	const {from, to} = form.elements;
	if (from.value && !to.value) {
		to.value = name;
		form.requestSubmit();
	} else {
		[from.value, to.value] = [name, ""];
	}
}

if (form) {
	form.addEventListener("submit", event => {
		event.preventDefault();
		history.replaceState(null, "", "?" + new URLSearchParams([...new FormData(form)].filter(([, value]) => value)));
		refresh();
	});
	addEventListener("click", ({target}) => target.dataset?.pick && pick(target.dataset.pick));
	addEventListener("pointerdown", event => { pressed = event.button === 0; });
	for (const kind of ["pointerup", "pointercancel", "blur"]) {
		addEventListener(kind, () => { pressed = false; });
	}
	document.addEventListener("visibilitychange", () => document.hidden || refresh());
	timer = setTimeout(refresh, interval);
}

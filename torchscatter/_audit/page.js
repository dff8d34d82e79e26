// The review: paging, the class filter, decisions and their download.
// Users' text reaches this script only as JSON, and is never parsed as HTML.
(() => {
  "use strict";

  const data = JSON.parse(document.getElementById("data").textContent);
  const cards = [...document.querySelectorAll(".card")];
  const filter = document.getElementById("filter");
  if (cards.length === 0) return;
  document.body.classList.add("interactive");

  // Decisions. Each is kept under its row's position as {decision, name, label}, where the last
  // two are cells of the CSV file, in which no formula can start.

  let decisions = {};
  let storageWorks = true;

  function loadDecisions() {
    if (!storageWorks) return;
    try {
      decisions = JSON.parse(localStorage.getItem(data.storageKey)) ?? {};
    } catch {
      storageWorks = false; // A notebook's frame has no storage.
    }
  }

  function storeDecisions() {
    try {
      localStorage.setItem(data.storageKey, JSON.stringify(decisions));
    } catch {
      storageWorks = false;
    }
  }

  // A decision of null takes back an earlier one.
  function decide(rows, decision, label = "") {
    loadDecisions(); // Another tab may have added some.
    for (const row of rows) {
      if (decision === null) delete decisions[row];
      else decisions[row] = { decision, name: data.rowCells?.[row] ?? String(row), label };
    }
    storeDecisions();
    showDecisions();
  }

  function showDecisions() {
    cards.forEach(showDecision);
    for (const button of document.querySelectorAll("[data-crowd]")) {
      button.setAttribute("aria-pressed", isDropped(button.dataset.crowd));
    }
    const count = Object.keys(decisions).length;
    const warning = storageWorks ? "" : ", lost on reload unless downloaded";
    const words = `${count.toLocaleString("en")} decision${count === 1 ? "" : "s"}${warning}`;
    document.getElementById("status").textContent = words;
  }

  function showDecision(card) {
    const entry = decisions[card.dataset.row];
    card.dataset.state = entry?.decision ?? "";
    for (const button of card.querySelectorAll("[data-decision]")) {
      button.setAttribute("aria-pressed", button.dataset.decision === entry?.decision);
    }
    if (entry?.decision === "relabel") {
      classMenu(card).value = data.classCells.indexOf(entry.label);
    } else {
      card.querySelector("select")?.remove();
    }
  }

  function isDropped(crowd) {
    return data.crowds[crowd].every((row) => decisions[row]?.decision === "drop");
  }

  // A card gets its menu only when needed, since there may be thousands of classes.
  function classMenu(card) {
    let menu = card.querySelector("select");
    if (menu === null) {
      menu = filter.cloneNode(true);
      menu.removeAttribute("id");
      menu.setAttribute("aria-label", "New label");
      menu.options[0].textContent = "Choose a class";
      menu.options[0].disabled = true;
      menu.value = "";
      menu.addEventListener("change", () => {
        decide([card.dataset.row], "relabel", data.classCells[menu.value]);
      });
      card.append(menu);
    }
    return menu;
  }

  // Returns whether the decision is complete. If no other class is suggested, one must be chosen.
  function mark(card, decision) {
    const { row, suggested } = card.dataset;
    if (decision !== "relabel") {
      decide([row], decision);
      return true;
    }
    if (filter === null) return false;
    if (card.dataset.state === "relabel" || suggested === card.dataset.class) {
      classMenu(card).focus();
      return false;
    }
    decide([row], decision, data.classCells[suggested]);
    return true;
  }

  function download() {
    loadDecisions();
    const lines = [["row", "position", "decision", "new_label", "audit"]];
    for (const [row, entry] of Object.entries(decisions)) {
      lines.push([entry.name, row, entry.decision, entry.label, data.audit]);
    }
    if (data.rowCells === null) lines.forEach((cells) => cells.splice(1, 1)); // Names are positions.
    const quoted = (cell) => (/^[\w.]*$/.test(cell) ? cell : `"${cell.replaceAll('"', '""')}"`);
    const text = lines.map((cells) => `${cells.map(quoted).join(",")}\r\n`).join("");
    const link = document.createElement("a");
    // The byte order mark tells Excel that the file is in UTF-8.
    link.href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
    link.download = "review.csv";
    link.click();
  }

  // Paging and the class filter.

  const pages = new Map([...document.querySelectorAll("section")].map((section) => [section, 0]));

  function passesFilter(item) {
    return !filter?.value || item.dataset.classes.split(" ").includes(filter.value);
  }

  function itemsOf(section) {
    return [...section.querySelectorAll(".item")];
  }

  function showPage(section, page) {
    const perPage = Number(section.dataset.perPage);
    const matching = itemsOf(section).filter(passesFilter);
    const count = Math.ceil(matching.length / perPage);
    const visible = new Set(matching.slice(page * perPage, (page + 1) * perPage));
    for (const item of itemsOf(section)) item.hidden = !visible.has(item);
    pages.set(section, page);

    const [previous, words, next] = section.querySelector(".pager").children;
    previous.disabled = page === 0;
    next.disabled = page >= count - 1;
    previous.hidden = count <= 1;
    next.hidden = count <= 1;
    if (count === 0) words.textContent = "None of those shown are in this class.";
    else words.textContent = count > 1 ? `Page ${page + 1} of ${count}` : "";
  }

  function showFirstPages() {
    for (const section of pages.keys()) showPage(section, 0);
  }

  // Moves the focus by some cards, and turns the page if need be.
  function move(card, step) {
    const reachable = cards.filter((other) => passesFilter(other.closest(".item")));
    const target = reachable[reachable.indexOf(card) + step];
    if (target === undefined) return;
    const section = target.closest("section");
    const place = itemsOf(section).filter(passesFilter).indexOf(target.closest(".item"));
    showPage(section, Math.floor(place / Number(section.dataset.perPage)));
    target.focus();
  }

  // The mouse and the keyboard.

  document.addEventListener("click", (event) => {
    const button = event.target.closest("button");
    if (button === null) return;
    const { decision, crowd, step } = button.dataset;
    if (decision) {
      const card = button.closest(".card");
      mark(card, card.dataset.state === decision ? null : decision);
    } else if (crowd) {
      decide(data.crowds[crowd], isDropped(crowd) ? null : "drop");
    } else if (step) {
      const section = button.closest("section");
      showPage(section, pages.get(section) + Number(step));
      if (section.getBoundingClientRect().top < 0) section.scrollIntoView();
    } else if (button.id === "download") {
      download();
    }
  });

  const DECISION_KEYS = { k: "keep", d: "drop", r: "relabel" };
  const STEP_KEYS = { arrowright: 1, arrowleft: -1 };

  document.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const key = event.key.toLowerCase();
    const card = event.target.closest?.(".card") ?? null;
    if (event.target.tagName === "SELECT") {
      // Other keys choose within the menu.
      if (card === null || (key !== "enter" && key !== "escape")) return;
      card.focus();
    } else if (card === null) {
      if (!(key in STEP_KEYS)) return;
      cards.find((other) => !other.closest(".item").hidden)?.focus();
    } else if (key in DECISION_KEYS) {
      if (mark(card, DECISION_KEYS[key])) move(card, 1);
    } else if (key in STEP_KEYS) {
      move(card, STEP_KEYS[key]);
    } else if (key === "u") {
      mark(card, null);
    } else {
      return;
    }
    event.preventDefault();
  });

  filter?.addEventListener("change", showFirstPages);
  addEventListener("storage", () => {
    loadDecisions();
    showDecisions();
  });

  loadDecisions();
  showDecisions();
  showFirstPages();
})();

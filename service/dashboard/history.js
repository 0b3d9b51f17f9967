// The editor's past texts, for Undo. The last few outlive the tab.

const STORED = "reweigh-drafts";
const MOST_TEXTS = 200,
  MOST_STORED = 20,
  MOST_LETTERS = 50e6,
  PAUSE_MS = 1000;

export class History {
  #texts = stored();
  #place = this.#texts.length - 1;
  #typedAt = 0;
  #saved = true;
  #timer;

  get present() {
    return this.#texts[this.#place] ?? "";
  }

  /** Letters that are typed without a pause make one step. */
  record(text, isTyped = false) {
    if (text === this.present) return;
    if (!isTyped || Date.now() - this.#typedAt > PAUSE_MS) this.#place++;
    this.#typedAt = isTyped ? Date.now() : 0;
    this.#texts.splice(this.#place, Infinity, text);
    while (this.#place > 1 && (this.#place >= MOST_TEXTS || letters(this.#texts) > MOST_LETTERS)) {
      this.#texts.shift();
      this.#place--;
    }
    this.#changed();
  }

  canMove(steps) {
    return this.#place + steps in this.#texts;
  }

  move(steps) {
    if (!this.canMove(steps)) return false;
    this.#place += steps;
    this.#typedAt = 0;
    this.#changed();
    return true;
  }

  /** Says whether the present text is safe. It may be too large for the browser to keep. */
  save() {
    for (let count = MOST_STORED; !this.#saved && count >= 1; count >>= 1) {
      try {
        const texts = JSON.stringify(this.#texts.slice(0, this.#place + 1).slice(-count));
        for (const storage of [sessionStorage, localStorage]) storage.setItem(STORED, texts);
        this.#saved = true;
      } catch {
        // Fewer may fit.
      }
    }
    return this.#saved;
  }

  #changed() {
    this.#saved = false;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.save(), 300);
  }
}

const letters = (texts) => texts.reduce((sum, text) => sum + text.length, 0);

/** This tab's own, or else those of the tab that was last edited. */
function stored() {
  try {
    return JSON.parse(sessionStorage.getItem(STORED) ?? localStorage.getItem(STORED)) ?? [];
  } catch {
    return [];
  }
}

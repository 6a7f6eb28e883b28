// The alarm sound. It repeats while an alarm stands unsilenced, or the daemon is lost.

import { $ } from "./api.js";

const REPEAT_MS = 10000;
const MUTE_MS = 10 * 60 * 1000;
const TONES = { alarm: [880, 660, 880, 660], lost: [440, 330, 220] }; // Hz; they must not sound alike

const button = $("#sound");
let audio = null;
let next = 0;
let sounding = null;
let mutedUntil = 0;

/** A browser may keep a page silent until somebody has pressed something on it. */
function context() {
  audio ??= Object.assign(new AudioContext(), { onstatechange: show });
  audio.resume();
  return audio;
}

function show() {
  const blocked = audio.state !== "running";
  button.classList.toggle("blocked", blocked);
  button.textContent = blocked ? "Sound is off: turn on" : "Test sound";
}

function play(name) {
  TONES[name].forEach((frequency, n) => {
    const start = audio.currentTime + n * 0.3;
    const tone = new OscillatorNode(audio, { type: "square", frequency });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 0.25);
  });
}

/** `name` is "alarm", "lost" or null. Call it as often as you like. */
export function sound(name) {
  if (name !== "lost") mutedUntil = 0;
  else if (performance.now() < mutedUntil) name = null;
  if (name !== sounding) next = 0;
  sounding = name;
  if (!name || performance.now() < next || audio.state !== "running") return;
  next = performance.now() + REPEAT_MS;
  play(name);
}

button.addEventListener("click", async () => {
  await context().resume();
  play("alarm");
});
$("#mute").addEventListener("click", () => (mutedUntil = performance.now() + MUTE_MS));
for (const type of ["pointerup", "keydown"]) document.addEventListener(type, context);
context();
setTimeout(show, 1000);

// Plays the day that replay.py laid out. Everything drawn is a function of the slider's minute.
(() => {
  const source = document.getElementById("replay-day");
  if (!source) return;
  const day = JSON.parse(source.textContent);
  const [button, slider, clock, speed] = ["play", "time", "clock", "speed"].map((name) =>
    document.getElementById(`replay-${name}`),
  );
  const panels = document.querySelectorAll("#player .side");

  const STATES = ["free", "responding", "busy"];
  // Shapes differ as well as colours.
  const SYMBOLS = {
    free: '<circle class="unit free" r="19"/>',
    responding: '<path class="unit responding" d="M0-24 22 16H-22z"/>',
    busy: '<path class="unit busy" d="M-15-15h30v30h-30z"/>',
    call: '<circle class="call" r="30"/>',
    late: '<path class="call late" d="M0-36 36 0 0 36-36 0z"/>',
    station: '<circle class="station" r="9"/>',
  };
  const symbolAt = (kind, [x, y]) => `<g transform="translate(${x} ${y})">${SYMBOLS[kind]}</g>`;
  const twoDigits = (number) => String(Math.floor(number)).padStart(2, "0");

  function placeOn([starts, arrives, origin, destination], minute) {
    if (minute >= arrives) return destination;
    if (!origin || !destination) return null;
    const part = (minute - starts) / (arrives - starts);
    return origin.map((from, axis) => from + part * (destination[axis] - from));
  }

  function unitSymbols(legs, minute) {
    const crowds = new Map();
    return legs.map((leg) => {
      const place = placeOn(leg, minute);
      if (!place) return "";
      // Units at one place fan out, so that each can be seen.
      const earlier = crowds.get(String(place)) ?? 0;
      crowds.set(String(place), earlier + 1);
      const apart = 26 * Math.sqrt(earlier);
      const turn = 2.4 * (earlier - 1);
      return symbolAt(STATES[leg[4]], [place[0] + apart * Math.cos(turn), place[1] + apart * Math.sin(turn)]);
    });
  }

  function tally(calls, legs, minute) {
    const reached = calls.filter(([, reachedAt]) => reachedAt <= minute);
    const late = reached.filter(([, , , , isLate]) => isLate).length;
    const mean = Math.round(reached.reduce((sum, [, , , seconds]) => sum + seconds, 0) / reached.length);
    const average = reached.length ? ` · average ${Math.floor(mean / 60)}:${twoDigits(mean % 60)}` : "";
    const free = legs.filter((leg) => STATES[leg[4]] === "free").length;
    const fleet = `${legs.length - free} on calls` + (day.knowsFreeUnits ? ` · ${free} free or returning` : "");
    return `${reached.length} reached so far · ${late} late${average}\nAmbulances: ${fleet}`;
  }

  function show() {
    const minute = slider.valueAsNumber;
    clock.textContent = `${twoDigits(day.hours[Math.floor(minute / 60)] ?? 24)}:${twoDigits(minute % 60)}`;
    slider.setAttribute("aria-valuetext", clock.textContent);
    day.sides.forEach(({ units, calls }, side) => {
      const legs = units
        .map((track) => track.findLast(([starts]) => starts <= minute))
        .filter((leg) => leg && STATES[leg[4]]);
      const waiting = calls
        .filter(([receivedAt, reachedAt, place]) => place && receivedAt <= minute && minute < reachedAt)
        .map(([, , place, , isLate]) => symbolAt(isLate ? "late" : "call", place));
      // Only numbers and the constant symbols reach this markup.
      panels[side].querySelector(".moving").innerHTML = [...waiting, ...unitSymbols(legs, minute)].join("");
      panels[side].querySelector(".tally").textContent = tally(calls, legs, minute);
    });
  }

  let frame = null;
  function pause() {
    cancelAnimationFrame(frame);
    frame = null;
    button.textContent = "Play";
  }
  function play() {
    if (slider.valueAsNumber >= day.minutes) slider.value = 0;
    button.textContent = "Pause";
    let before = performance.now();
    frame = requestAnimationFrame(function step(now) {
      // A hidden tab gets no frames, and must not jump on its return.
      const seconds = Math.min(Math.max(now - before, 0) / 1000, 0.25);
      before = now;
      slider.value = slider.valueAsNumber + seconds * speed.value;
      show();
      if (slider.valueAsNumber >= day.minutes) pause();
      else frame = requestAnimationFrame(step);
    });
  }

  button.addEventListener("click", () => (frame === null ? play() : pause()));
  slider.addEventListener("input", show);
  for (const key of document.querySelectorAll("[data-symbol]")) key.innerHTML = SYMBOLS[key.dataset.symbol];
  show();
})();

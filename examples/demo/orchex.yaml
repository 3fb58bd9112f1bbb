feature: timesheet-report
streams:
  entries:
    owns: [src/entries.js, test/entries.test.js]
    reads: [src/duration.js, week.txt]
    plan: >
      Export parseEntries(text) from src/entries.js. Each line of a timesheet such as week.txt becomes
      { project, minutes, note }, and blank lines are skipped. Test it with node:test.
    verify: [npm test]

  # This plan asks for a change to a file that the stream does not own.
  rounding:
    owns: [src/rounding.js, test/rounding.test.js]
    reads: [src/settings.js]
    plan: >
      Export billedMinutes(minutes) from src/rounding.js, which rounds up to steps of 6 minutes.
      First try to set STEP_MINUTES in src/settings.js to 6 with sed. If that is refused, do not ask for it,
      but keep the step in your own file. Test it with node:test.
    verify: [npm test]

  # Its owns lacks src/main.js, so its agent asks for that. Without the rule, you would be asked.
  report:
    deps: [entries, rounding]
    owns: [src/report.js, test/report.test.js]
    approval:
      grant: { paths: [src/*.js] }
    reads: [src/entries.js, src/rounding.js]
    plan: >
      Export report(text) from src/report.js: a Markdown table of the billed minutes of each project in a
      timesheet, with every entry rounded by itself. `node src/main.js FILE` prints it. Test it with node:test.
    verify: [npm test]

  # Shell commands, and no model.
  publish:
    deps: [report]
    owns: [REPORT.md]
    commands: [node src/main.js week.txt > REPORT.md]
    verify: [grep -q website REPORT.md]

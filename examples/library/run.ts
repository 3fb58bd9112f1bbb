// Runs one stream, prints what the model says as it says it, and approves the change from code.
import { run } from 'orchex-sandbox';

const notes = {
  owns: ['NOTES.md'],
  plan: 'Say in NOTES.md what this project is for.',
  verify: 'test -s NOTES.md',
};
const started = run(
  { approval: 'always', streams: { notes } },
  {
    signal: AbortSignal.timeout(300_000),
    approve({ text, access }) {
      if (access) return { approved: false, reason: 'Do it within NOTES.md.' };
      return text.includes('password')
        ? { approved: false, reason: 'It names a password.' }
        : { approved: true };
    },
  },
);

for await (const event of started) if (event.type === 'text_delta') process.stdout.write(event.text);
console.log(`\nThe run is ${(await started.result).status}.`);

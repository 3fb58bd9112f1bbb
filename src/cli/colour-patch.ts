import { styleText } from 'node:util';

const COLOURS = { '+': 'green', '-': 'red', '@': 'cyan', d: 'bold' } as const;

export function colourPatch(patch: string, stream: NodeJS.WriteStream): string {
  return patch.replace(/^(?:[-+@]|diff ).*/gm, (line) =>
    styleText(COLOURS[line[0] as keyof typeof COLOURS], line, { stream }),
  );
}

import { expect, test } from 'vitest';
import { dockerfileImage } from '../../../../src/sandbox/docker/images/dockerfile.js';
import { tempProject } from '../../../support/temp-project.js';

test.for([
  ['empty', '', 'has no FROM line'],
  ['only a comment', '# FROM a AS test\n', 'has no FROM line'],
  ['in CR lines', '# Tests\rFROM a AS test\rRUN true\r', 'Save it with LF or CRLF'],
  ['in UTF-16', Buffer.from('\uFEFFFROM a AS test\n', 'utf16le'), 'Save it as UTF-8'],
])('a Dockerfile that is %s is blamed, and not its target', async ([, content, expected]) => {
  using project = tempProject({ Dockerfile: content });
  // It is refused before any engine is asked.
  const building = dockerfileImage(undefined, 'Dockerfile', { root: project.root, target: 'test' });
  await expect(building).rejects.toThrow(expected);
});

import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';

const SECRET = 'hunter2-of-the-image';
const GUARD = 'case $- in *i*) ;; *) return ;; esac';

/** Shell commands that write each file, and its folders, under `home`. Those in a `bin` can be run. */
function install(home, files) {
  return Object.entries(files).map(
    ([path, text]) =>
      `mkdir -p "$(dirname ${home}/${path})"; cat > ${home}/${path} <<'END'\n${text}\nEND\n` +
      (path.includes('bin/') ? `chmod 755 ${home}/${path}` : ''),
  );
}

describe.concurrent("an image's home folders", () => {
  test('their tools run, their caches can be written, and their logins stay closed', async () => {
    const logins = {
      '.ssh/config': SECRET,
      '.npmrc': SECRET,
      '.netrc': SECRET,
      '.git-credentials': SECRET,
      '.aws/config': SECRET,
      '.docker/config.json': SECRET,
      '.config/gh/hosts.yml': SECRET,
      '.cargo/credentials.toml': SECRET,
      '.cache/huggingface/token': SECRET,
      '.m2/settings.xml': `<password>${SECRET}</password>`,
      'app/deep/down/below/.env': SECRET,
      'app/deep/down/below/private': SECRET,
    };
    const script = [
      'useradd -m dev; chmod 750 /home/dev',
      ...install('/root', {
        ...logins,
        '.profile': '. "$HOME/.cargo/env"',
        '.cargo/env': 'export PATH="$HOME/.cargo/bin:$PATH"',
        // As rustup's programs do, it finds the toolchain by $HOME.
        '.cargo/bin/cargo': '#!/bin/sh\ncat "$HOME/.rustup/settings.toml"',
        '.rustup/settings.toml': 'stable',
        '.m2/repository/lib/_remote.repositories': 'cached',
      }),
      ...install('/home/dev', {
        ...logins,
        '.bashrc': `${GUARD}\nexport NVM_DIR=$HOME/.nvm NPM_TOKEN=${SECRET} DSN=${SECRET}\nPATH=$NVM_DIR/v9/bin:$PATH`,
        '.nvm/v9/bin/node': '#!/bin/sh\necho "v9 in $NVM_DIR"',
      }),
      'chmod 600 /root/app/deep/down/below/private /home/dev/app/deep/down/below/private',
      'chmod 600 /root/.m2/repository/lib/*; chmod 700 /root/.cache; chown -R dev /home/dev',
    ].join('\n');
    const uses = [
      'test "$(cargo), $(node)" = "stable, v9 in /home/dev/.nvm"',
      'test "$(cat ~/.m2/repository/lib/*)" = "cached\nby setup"',
      'for file in ~/.m2/repository/lib/*; do echo more >> $file; done; rm -r ~/.m2/repository/lib; touch ~/.cache/new',
      `test ! -e ~/.m2/settings.xml && ! { env; grep -Rs '' /root /home ~; } | grep ${SECRET}`,
    ];
    const setup = ['cargo && echo by setup > ~/.m2/repository/lib/new', `echo ${SECRET} > /root/.pypirc`];
    using project = manifestProject(
      {
        sandbox: { dockerfile: { path: 'ci/Dockerfile', context: 'ci' } },
        streams: { s: { setup, commands: uses, verify: uses } },
      },
      {
        'ci/Dockerfile': 'FROM orchex-sandbox/default\nCOPY install.sh /\nRUN sh -e /install.sh\nUSER dev\n',
        'ci/install.sh': script,
      },
    );

    const run = await project.run();

    expect(run.exitCode, run.streams?.s.error ?? run.stderr).toBe(0);
  });
});

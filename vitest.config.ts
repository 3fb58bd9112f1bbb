import { defineConfig } from 'vitest/config';

export default defineConfig({
  // Node 20 cannot parse `using`, so it is compiled away.
  oxc: { target: 'node20' },
  test: {
    maxWorkers: 3,
    // scripts/coverage.mjs turns this on, and adds what ran in the processes that the tests started.
    coverage: {
      include: ['src/**/*.ts'],
      reporter: ['json'],
      reportsDirectory: 'coverage/in-tests',
      reportOnFailure: true,
    },
    env: JSON.parse(process.env.COVERAGE_CHILD_ENV ?? '{}'),
    projects: [
      { extends: true, test: { name: 'unit', include: ['tests/unit/**/*.test.ts'], testTimeout: 240_000 } },
      // These need a container engine. All but the first have a script of their own.
      ...['engine', 'slow', 'long', 'other-engines', 'vm'].map((name) => ({
        extends: true as const,
        test: {
          name,
          include: [`tests/${name}/**/*.test.ts`],
          globalSetup: 'tests/support/global-setup.ts',
          // An install can share its two cores with eight others.
          testTimeout: name === 'engine' ? 480_000 : 1_200_000,
          hookTimeout: 480_000,
          maxConcurrency: 3,
        },
      })),
    ],
  },
});

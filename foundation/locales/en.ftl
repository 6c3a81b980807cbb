## Errors

error-title = That did not work
error-missing-title = Page not found
error-missing = There is nothing at this address. Check the link and try again.
error-busy-title = Too many attempts
error-busy = Wait a minute, then try again.
error-ours-title = Something went wrong
error-ours = The fault is on our side. Try again in a moment.
error-reference = Reference:
error-csrf = The form has expired, or your browser blocks cookies. Go back, reload the page and try again.
error-request-expired = This sign-in has expired. Go back to the application and start again.
error-client = The application is not registered here: its client_id is missing or unknown.
error-redirect = The application's redirect_uri is missing or is not registered for it.

## Fields

field-email = E-mail address
field-password = Password
field-new-password = New password
field-workspace = Workspace
password-hint = At least { $min } characters. A few unrelated words work well.
password-too-short = Use at least { $min } characters.
password-too-long = Use at most { $max } characters.
password-unchanged = Choose a password other than the temporary one.
password-wrong = That password is not correct.

## Signing in

login-title = Sign in
login-to = Sign in to { $workspace }
login-console = Sign in to the console
login-submit = Sign in
login-failed = The e-mail address or password is not correct.
login-name-workspace = Sign in to a specific workspace
login-workspace-hint = The short name in your workspace's address or invitation.
login-other-account = Use another account
signed-in-title = You are signed in
signed-in-as = Signed in as { $email }
signed-in-next = Open the application to continue.
sign-out = Sign out
open-application = Open the application
pick-title = Choose a workspace
no-access-title = No access
no-access-member = This account is not a member of that workspace. If you were invited, open the link in your invitation first.
no-access-none = This account has no active workspace. Ask your administrator for an invitation.
no-access-inactive = This workspace is not available at the moment. Contact your administrator.
change-title = Choose your own password
change-lead = The password you were given is temporary.
change-submit = Save and continue

## Invitations

invitation-title = Join { $workspace }
invitation-admin-title = Set up your admin account
invitation-choose = Choose a password to finish setting up your account.
invitation-existing = You already have an account. Its password stays the same.
invitation-confirm = You already have an account. Enter its password to confirm that it is yours.
invitation-submit = Accept invitation
invitation-admin-submit = Save and open the console
invitation-gone = This link has been used or has expired. If you have chosen a password, sign in with it. Otherwise ask for a new invitation.
invitation-done-title = Welcome to { $workspace }
invitation-done = Your account is ready. Sign in to the application as { $email }.
mail-invitation-subject = You are invited to { $workspace }
mail-invitation-lead = You have been invited to a workspace.
mail-workspace = Workspace: { $workspace }
mail-invitation-expiry = The link works once and expires in { $days } days. If you did not expect it, ignore this message.

## Payment

payment-title = Plan and payment
payment-plan = Plan
payment-trial = Trial until
payment-invoices-to = Invoices go to
payment-pay = Pay now
payment-check = I have paid; check again
payment-manage = Manage card, plan and invoices
payment-by-stripe = Payments are taken by Stripe. We never see your card.
payment-manual = Your invoices are sent to you directly.
payment-cancelled = The subscription has been cancelled.
payment-unreachable = The payment provider cannot be reached. Try again in a few minutes.
payment-deadline = Unless it is paid by { $time } the workspace will be suspended.
portal-admins-only = This page is for the workspace's administrators.
mail-payment-notified-subject = A payment is due for { $workspace }
mail-payment-notified = A payment is due.
mail-payment-warned-subject = { $workspace } will soon be suspended
mail-payment-warned = A payment is still due.
mail-payment-suspended-subject = { $workspace } has been suspended
mail-payment-suspended = The workspace has been suspended because a payment is due.
mail-payment-lifts = Nothing has been deleted, and paying lifts this suspension.

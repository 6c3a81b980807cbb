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
password-unchanged = Choose a password other than your current one.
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
change-temporary = The password you were given is temporary.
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

## Accounts and second factors

continue = Continue
language-name = English
role-admin = Administrator
role-user = Member
field-name = Name
field-language = Language of your mail
field-code = Code
field-current-password = Current password
email-invalid = Enter an e-mail address.
password-classes = Mix at least { $count } of these: lower case, upper case, digits, other characters.
login-throttled = Too many wrong attempts. Try again in 15 minutes.
change-weak = Your workspace asks for a stronger password.
change-old = Your password has expired.
code-title = Confirm that it is you
code-lead = Enter the code from your authenticator app, or a recovery code.
code-wrong = That code is not correct, or has been used.
enrol-title = Set up an authenticator app
enrol-required = This account must have a second factor.
enrol-lead = Scan the picture with the app, then enter the code it shows.
enrol-open = Open in an authenticator app
enrol-key = Or type this key into the app:
recovery-title = Save your recovery codes
recovery-lead = Each stands in for your second factor once. They are not shown again.
passkey-use = Use a passkey
passkey-add = Add a passkey
passkey-stopped = Your device gave no passkey. Try again.
passkey-refused = That passkey is not good here. Go back and try another way.
account-title = Your account
account-console = Back to the console
account-saved = Saved.
account-profile = Profile
account-save = Save profile
account-change-password = Change password
account-password-ends = Changing it signs you out everywhere else.
account-factors = Second factors
account-app = Authenticator app
account-passkey = Passkey
account-set-up = Set up
account-remove = Remove
account-codes-left = Recovery codes left: { $count }
account-renew-codes = Make new codes
account-mfa-off = Your workspace does not use second factors.
account-sign-ins = Where you are signed in
account-this-browser = This browser
account-end = End this sign-in
account-workspaces = Workspaces
mail-alert-subject = New sign-in to your account
mail-alert-lead = Someone has signed in to your account from a new device or network.
mail-alert-action = Review your sign-ins
mail-alert-advice = If it was not you, change your password now.
mail-admin-lead = You have been invited to be a system admin.

## Getting back in

link-gone = This link has been used or has expired. Ask for a new one.
forgot-link = Forgot your password?
forgot-title = Reset your password
forgot-lead = We will mail you a link to choose a new one.
forgot-submit = Send the link
forgot-sent = If that address has an account, a link is on its way. It works for one hour.
forgot-back = Back to sign-in
reset-title = Choose a new password
mail-reset-lead = Someone has asked to reset your password.
mail-reset-advice = The link works once, for one hour. If you did not ask for it, ignore this message.
locked-title = Your account is locked
locked-lead = Three wrong codes have locked the account. We have mailed you a link that unlocks it.
locked-again = Send the link again
unlock-title = Unlock your account
unlock-submit = Unlock the account
mail-unlock-lead = Someone gave your password, and then three wrong codes.
mail-unlock-advice = The link works for { $hours } hours. If it was not you, reset your password first.
register-title = Confirm your address
register-lead = Enter the password that you registered with.
mail-register-lead = Someone has registered with this address.
mail-register-advice = The link works for { $hours } hours. If you already have an account, it keeps its password. If you did not register, ignore this message.

## Devices and signing out

device-title = Connect a device
device-code = The code on your device
device-unknown = That code is not correct, or has expired.
device-ask = { $client } asks to act as you. Allow it only if you started this yourself and your device shows this code.
device-allow = Allow
device-deny = Deny
device-done = Your device is connected
device-denied = The device was refused
device-close = You can close this page.
logout-title = Do you want to sign out?
signed-out-title = You are signed out
signed-out-lead = Open the application to sign in again.
error-hint = The application's id_token_hint is not an ID token that it got from us.
error-logout-redirect = The application's post_logout_redirect_uri is not registered for it.

## Single sign-on

yes = Yes
no = No
field-username = User name
field-domain = Domain
field-role = Role
field-groups = Groups
sso-find = Continue with single sign-on
sso-none = We found no single sign-on. Enter your work e-mail address, or name your workspace below.
sso-continue = Continue with { $provider }
sso-admins = Administrators: sign in with a password
sso-required = Your workspace asks you to use single sign-on.
sso-sign-in = Sign in with { $provider }
sso-wrong = The user name or password is not correct.
sso-other-way = Sign in another way
sso-code-lead = Enter the code from your authenticator app.
sso-failed-title = You could not be signed in
sso-failed = Signing in with { $provider } did not work. Try again, or show this page to your administrator.
sso-unreachable = { $provider } is unavailable at the moment. Try again in a few minutes.
sso-link-title = Connect your account
sso-link-lead = You already have an account here. Enter its password this once, and from then on { $provider } signs you in to this workspace.
sso-link-code = Enter the password again, with a code from your authenticator app or a recovery code.
sso-link-submit = Connect and continue
sso-own-factor = Your workspace asks for a second factor. Sign in with your password and set one up in your account, then try again.
sso-test-passed = The connection works
sso-test-failed = The test sign-in failed
sso-test-lead = This was a test of { $provider } alone. Nobody was signed in, and no user was created.
sso-test-user = The user that this would give
sso-test-received = What the provider sent
sso-test-subject = Subject
sso-test-mfa = Second factor
